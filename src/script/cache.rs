//! The scripts that EVALSHA can run.

use std::cell::Cell;
use std::rc::Rc;

use super::vm::{Script, Vm};
use super::{Result, Sha, header, sha1_hex};

/// How many scripts are kept that came only with EVAL. Some applications make a new one for every request.
const MAX_TRANSIENT: usize = 500;

#[derive(Default)]
pub struct Cache {
    vm: Option<Rc<Vm>>,
    /// The scripts from SCRIPT LOAD.
    loaded: foldhash::HashMap<Sha, Rc<Script>>,
    /// The scripts from EVAL, each with the value that `uses` had when it was last used.
    transient: foldhash::HashMap<Sha, (Rc<Script>, Cell<u64>)>,
    uses: Cell<u64>,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.loaded.len() + self.transient.len()
    }

    pub fn used_memory(&self) -> usize {
        self.vm.as_ref().map_or(0, |vm| vm.used_memory())
    }

    pub fn contains(&self, sha: &Sha) -> bool {
        self.loaded.contains_key(sha) || self.transient.contains_key(sha)
    }

    /// Finds a script in order to run it.
    pub fn get(&self, sha: &Sha) -> Option<Rc<Script>> {
        self.loaded.get(sha).cloned().or_else(|| {
            let (script, last_use) = self.transient.get(sha)?;
            last_use.set(self.next_use());
            Some(script.clone())
        })
    }

    /// Caches a script permanently, as SCRIPT LOAD does.
    pub fn load(&mut self, source: &[u8], memory_limit: usize) -> Result<Sha> {
        let sha = sha1_hex(source);
        let script = self.get(&sha).map_or_else(|| self.compile(&sha, source, memory_limit), Ok)?;
        self.transient.remove(&sha);
        self.loaded.insert(sha, script);
        Ok(sha)
    }

    /// Keeps a script for as long as it is among the most recently used. Also returns whether another script was
    /// evicted.
    pub fn get_or_compile(&mut self, source: &[u8], memory_limit: usize) -> Result<(Rc<Script>, bool)> {
        let sha = sha1_hex(source);
        if let Some(script) = self.get(&sha) {
            return Ok((script, false));
        }
        let script = self.compile(&sha, source, memory_limit)?;
        let is_full = self.transient.len() >= MAX_TRANSIENT;
        if is_full && let Some((&oldest, _)) = self.transient.iter().min_by_key(|(_, (_, last_use))| last_use.get()) {
            self.transient.remove(&oldest);
        }
        self.transient.insert(sha, (script.clone(), Cell::new(self.next_use())));
        Ok((script, is_full))
    }

    fn next_use(&self) -> u64 {
        self.uses.replace(self.uses.get() + 1)
    }

    fn compile(&mut self, sha: &Sha, source: &[u8], memory_limit: usize) -> Result<Rc<Script>> {
        let (flags, code) = header::of_script(source)?;
        let vm = self.vm.clone().map_or_else(Vm::new, Ok)?;
        self.vm = Some(vm.clone());
        let body = vm
            .compile(code, "user_script", memory_limit)
            .map_err(|error| format!("Error compiling script (new function): {error}"))?;
        Ok(Rc::new(Script { vm, body, name: String::from_utf8_lossy(sha).into_owned(), flags, is_function: false }))
    }
}
