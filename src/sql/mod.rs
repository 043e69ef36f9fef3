//! SQL: DataFusion's, with statements and relations for models, and files as tables.

mod access;
mod clauses;
mod copies;
mod describe;
mod execution;
mod hash;
mod info;
mod models;
mod needs;
mod plan;
mod sample;
mod script;
mod session;
mod spelling;
mod statement;

pub(crate) use access::{Access, READ_ONLY};
pub(crate) use execution::{Effects, Reply};
pub(crate) use hash::hash_function;
pub(crate) use needs::Footprint;
pub(crate) use script::{MOST_BYTES, Script, is_word, parse_script};
pub(crate) use session::add_table;
pub use session::{Session, SessionOptions};
pub(crate) use statement::Statement;
