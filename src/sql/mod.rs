//! SQL: DataFusion's, with statements and relations for models, and files as tables.

mod access;
mod clauses;
mod copies;
mod dependencies;
mod describe;
mod execution;
mod export;
mod hash;
mod info;
mod models;
mod placeholders;
mod plan;
mod reply;
mod run;
mod sample;
mod script;
mod session;
mod spelling;
mod statement;
mod syntax;
mod tables;
mod training;
mod validation;

pub(crate) use access::Access;
pub(crate) use dependencies::Footprint;
pub(crate) use execution::Effects;
pub(crate) use hash::hash_function;
pub(crate) use reply::Reply;
pub(crate) use script::{MOST_BYTES, Script, parse_script};
pub(crate) use session::add_table;
pub use session::{Session, SessionOptions};
pub(crate) use statement::Statement;
pub(crate) use syntax::is_word;
pub(crate) use tables::Outline;
pub(crate) use validation::{CountMarks, DealFolds, MarkRows};
