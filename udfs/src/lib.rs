//! Distributed Gaussian process regression as SQL functions for DataFusion.
//!
//! Experts, blocks of rows, kernels and running sums are binary values, which can be grouped,
//! joined, shuffled and stored like any other. Every function is stateless, so a cluster needs
//! nothing but the same [`register`] call on each node.
//!
//! ```
//! # fn main() -> datafusion::error::Result<()> {
//! let mut context = datafusion::prelude::SessionContext::new();
//! dgp_udfs::register(&mut context)?;
//! # Ok(()) }
//! ```

mod aggregate;
mod arguments;
mod cache;
mod functions;
mod lru;
mod remembered;
mod scalar;

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::FunctionRegistry;

/// Adds every `gp_` function to a `SessionContext` or a `SessionState`.
pub fn register(registry: &mut dyn FunctionRegistry) -> Result<()> {
    register_within(registry, usize::MAX)
}

/// As [`register`], but the functions refuse an expert that would take more than `memory_limit` bytes.
pub fn register_within(registry: &mut dyn FunctionRegistry, memory_limit: usize) -> Result<()> {
    for function in functions::scalars() {
        registry.register_udf(Arc::new(function))?;
    }
    for function in functions::aggregates_within(memory_limit) {
        registry.register_udaf(Arc::new(function))?;
    }
    Ok(())
}

/// What `dgp` needs beyond SQL. It is outside the compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::cache::set_cache_bytes;
    pub use crate::functions::{aggregates, scalars};
    pub use crate::lru::Cache;
}
