//! All users, by name.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::user::{Rules, User};
use super::{Dialect, is_one_word};

const DEFAULT: &[u8] = b"default";

/// Some users' rules, which are not in force yet.
pub type Declared = BTreeMap<Vec<u8>, Rules>;

pub struct Users {
    /// The default user, which is in `by_name` too.
    pub default: Rc<User>,
    by_name: BTreeMap<Vec<u8>, Rc<User>>,
    pub dialect: Dialect,
}

fn check_name(name: &[u8]) -> Result<(), &'static str> {
    match name {
        [] => Err("Usernames can't be empty"),
        _ if !is_one_word(name) => Err("Usernames can't contain spaces or null characters"),
        _ => Ok(()),
    }
}

impl Users {
    /// Nobody can log in until [`Users::replace`] has been called.
    pub fn new(dialect: Dialect) -> Users {
        let default = Rc::new(User::named(DEFAULT));
        Users { by_name: [(DEFAULT.to_vec(), default.clone())].into(), default, dialect }
    }

    /// Returns true if a client can do anything without a password.
    pub fn is_open_to_all(&self) -> bool {
        self.default.rules().are_open()
    }

    pub fn get(&self, name: &[u8]) -> Option<&Rc<User>> {
        self.by_name.get(name)
    }

    pub fn names(&self) -> impl ExactSizeIterator<Item = &Vec<u8>> {
        self.by_name.keys()
    }

    /// Whether the user has not been deleted.
    pub fn contains(&self, user: &Rc<User>) -> bool {
        self.get(&user.name).is_some_and(|known| Rc::ptr_eq(known, user))
    }

    pub fn log_in(&self, name: &[u8], password: &[u8]) -> Option<Rc<User>> {
        // A name that is unknown takes as long to refuse as a wrong password.
        let user = self.get(name);
        let is_accepted = user.unwrap_or(&self.default).rules().accept(password);
        user.filter(|_| is_accepted).cloned()
    }

    /// Creates or changes a user: all of the rules are applied, or none.
    pub fn set(&mut self, name: &[u8], rules: &[&[u8]]) -> Result<(), String> {
        check_name(name)?;
        let old = self.get(name).map_or_else(|| Rules::new(self.dialect), |user| user.rules().clone());
        self.put(name, old.with(rules, self.dialect).map_err(|refusal| refusal.to_reply())?);
        Ok(())
    }

    fn put(&mut self, name: &[u8], rules: Rules) {
        self.by_name.entry(name.to_vec()).or_insert_with(|| Rc::new(User::named(name))).set_rules(rules);
    }

    /// Returns true if there was such a user. What is left of its sessions may do nothing more.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.by_name.remove(name).inspect(|user| user.set_rules(Rules::default())).is_some()
    }

    /// Makes `password` the default user's only one. If it is empty, none is needed.
    pub fn require_password(&mut self, password: &str) {
        let rule = if password.is_empty() { "nopass".to_owned() } else { format!(">{password}") };
        self.set(DEFAULT, &[b"resetpass", rule.as_bytes()]).expect("these rules are always valid");
    }

    /// Reads a user's name and rules. The error is fit for the log.
    pub fn declare(&self, name: &[u8], rules: &[impl AsRef<[u8]>]) -> Result<(Vec<u8>, Rules), String> {
        check_name(name)?;
        Ok((name.to_vec(), Rules::new(self.dialect).with(rules, self.dialect).map_err(|refusal| refusal.to_log())?))
    }

    /// Makes these the only users. Unless the default user is among them, it may do everything, given `password`.
    pub fn replace(&mut self, declared: Declared, password: &str) {
        let is_gone = |name: &&Vec<u8>| *name != DEFAULT && !declared.contains_key(*name);
        for name in &self.names().filter(is_gone).cloned().collect::<Vec<_>>() {
            self.remove(name);
        }
        self.set(DEFAULT, &[b"reset", b"on", b"~*", b"&*", b"+@all"]).expect("these rules are always valid");
        self.require_password(password);
        for (name, rules) in declared {
            self.put(&name, rules);
        }
    }

    /// For each user, the words of the line that declares it.
    pub fn lines(&self) -> Vec<Vec<Vec<u8>>> {
        let line = |user: &Rc<User>| [vec![b"user".to_vec(), user.name.clone()], user.rules().describe()].concat();
        self.by_name.values().map(line).collect()
    }
}
