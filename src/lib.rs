pub mod store;
mod sys;
