//! SQL: DataFusion's, with statements and relations for models, and files as tables.

mod access;
mod execution;
mod info;
mod models;
mod needs;
mod plan;
mod script;
mod session;
mod statement;

pub(crate) use access::Access;
pub(crate) use execution::{Effects, Reply};
pub(crate) use needs::Footprint;
pub(crate) use script::{Script, parse_script};
pub use session::{Session, SessionOptions};
pub(crate) use statement::Statement;
