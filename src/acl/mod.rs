//! Users and their rules.

mod categories;

pub use self::categories::Categories;
