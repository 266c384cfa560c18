//! The build script. It compiles Lua 5.1 from the `lua-src` crate, with two changes that no option of Lua's can make.
//!
//! A `[patch]` section or a setting of Cargo's would be ignored by `cargo install`, and by crates that depend on this.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// A file, some text that it has once, and what replaces that.
const CHANGES: [[&str; 3]; 2] = [
    // Lua hashes only 32 bytes of a long string, so interning strings that differ elsewhere takes quadratic time.
    ["lstring.c", "(l>>5)+1", "1"],
    // `mlua` keeps a call's arguments on a stack that it needs for itself too, and `unpack` may give 8,000. Lua's
    // special stack indexes begin at -10,000, so the limit must stay below that.
    ["luaconf.h", "LUAI_MAXCSTACK\t8000", "LUAI_MAXCSTACK\t9900"],
];

fn main() -> Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    let stock = out.join("stock");
    if env::args().len() > 1 {
        return lua_src::Build::new().out_dir(stock).opt_level("0").try_build(lua_src::Lua51).map(drop);
    }
    println!("cargo::rerun-if-changed=packaging/build_lua.rs");
    let changed = out.join("lua");
    fs::create_dir_all(&changed)?;
    let mut build = cc::Build::new();
    for path in files_in(&find_sources(&stock)?)? {
        let copy = changed.join(path.file_name().ok_or("a file has no name")?);
        fs::write(&copy, fs::read(&path)?)?;
        if copy.extension().is_some_and(|extension| extension == "c") {
            build.file(copy);
        }
    }
    for [name, old, new] in CHANGES {
        let text = fs::read_to_string(changed.join(name))?;
        if text.matches(old).count() != 1 {
            return Err(format!("Lua's {name} does not have `{old}` exactly once").into());
        }
        fs::write(changed.join(name), text.replace(old, new))?;
    }
    if env::var_os("CARGO_CFG_DEBUG_ASSERTIONS").is_some() {
        build.define("LUA_USE_APICHECK", None);
    }
    // `mlua` comes after this crate on the linker's command line, and must still find all of Lua.
    build.define("LUA_USE_POSIX", None).warnings(false).link_lib_modifier("+whole-archive").try_compile("lua")?;
    Ok(())
}

/// `lua-src` does not say where its sources are. So it builds them once, with the compiler listing what it reads.
fn find_sources(stock: &Path) -> Result<PathBuf> {
    let flags = env::var("CFLAGS").unwrap_or_default() + " -MMD";
    if !Command::new(env::current_exe()?).arg("stock").env("CFLAGS", flags).status()?.success() {
        return Err("cannot compile Lua".into());
    }
    let is_wanted = |path: &PathBuf| path.to_string_lossy().ends_with("lstring.d");
    let list = files_in(&stock.join("lib"))?.into_iter().find(is_wanted).ok_or("the compiler has listed no sources")?;
    // The list is a rule for `make`, in which a backslash escapes a space.
    let rule = fs::read_to_string(list)?.replace("\\ ", "\0");
    let source = rule.split_whitespace().find_map(|word| word.strip_suffix("/lstring.c"));
    Ok(source.ok_or("the compiler has not listed lstring.c")?.replace('\0', " ").into())
}

fn files_in(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}
