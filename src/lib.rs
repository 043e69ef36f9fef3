//! Gaussian process regression on tables of any size, with honest error bars, driven by SQL.
//!
//! A [`Session`] runs the same SQL as the `dgp` program, embedded or on a Ballista cluster.
//!
//! ```no_run
//! # async fn example() -> dgp::Result<()> {
//! let session = dgp::Session::open(dgp::SessionOptions::default()).await?;
//! session.sql("CREATE MODEL prices OPTIONS (target = 'price') AS SELECT * FROM 'sales.csv'").await?;
//! let rows = session.sql("SELECT * FROM predict(prices, 'homes.csv')").await?;
//! session.close().await;
//! # Ok(()) }
//! ```

mod cli;
mod dataflow;
mod engine;
mod error;
mod extensions;
mod features;
mod files;
mod foreign_text;
#[doc(hidden)]
pub mod host;
mod methods;
mod model;
mod notes;
mod predict;
mod progress;
mod report;
mod server;
mod sql;
mod storage;
mod train;

#[doc(hidden)]
pub use cli::main;
/// The version of Arrow that sessions take and return.
pub use datafusion::arrow;
pub use error::{Error, ErrorKind, Result};
pub use sql::{Session, SessionOptions};
