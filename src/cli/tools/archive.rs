//! `import`, `export` and `backup`.

use super::Outcome;

#[derive(clap::Subcommand)]
pub enum Tool {}

impl Tool {
    pub fn run(self) -> Outcome {
        match self {}
    }
}
