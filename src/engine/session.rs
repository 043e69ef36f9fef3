//! DataFusion's settings, the same in the driver, the scheduler and the executors.

use std::sync::Arc;

use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::prelude::SessionConfig;

use super::Extensions;
use super::memory::Pool;
use crate::error::Result;
use crate::storage::Stores;

/// The settings that decide a result's types and order, and so hold on either engine.
pub(super) fn config() -> SessionConfig {
    SessionConfig::new()
        .with_information_schema(true)
        // A partition must read its own files, not whichever are next in a queue.
        .set_bool("datafusion.execution.enable_file_stream_work_stealing", false)
        // A slice of a string view carries all its buffers into a shuffle.
        .set_bool("datafusion.execution.parquet.schema_force_view_types", false)
        .set_bool("datafusion.sql_parser.map_string_types_to_utf8view", false)
        // Otherwise `LIMIT` on a view or subquery with `ORDER BY` takes any rows.
        .set_bool("datafusion.sql_parser.enable_subquery_sort_elimination", false)
}

/// Also switches off what relies on operators sharing one process.
pub(super) fn cluster_config() -> SessionConfig {
    config()
        .with_round_robin_repartition(false)
        .set_bool("datafusion.optimizer.enable_dynamic_filter_pushdown", false)
        .set_bool("datafusion.optimizer.enable_physical_uncorrelated_scalar_subquery", false)
        // A hash join cannot spill, and an executor's memory is not the driver's to judge.
        .set_bool("datafusion.optimizer.prefer_hash_join", false)
}

/// Half of `memory_limit` goes to the operators that can spill; the rest is for the experts' matrices.
pub(super) fn runtime(memory_limit: usize, tasks: usize) -> RuntimeEnvBuilder {
    RuntimeEnvBuilder::new()
        .with_memory_pool(Arc::new(Pool::new(memory_limit / 2, tasks)))
        // A merge reserves about 4 MiB for each spill file, and should keep to its task's part.
        .with_max_spill_merge_fan_in((memory_limit / 2 / tasks / (4 << 20)).clamp(4, 128))
        .with_max_temp_directory_size(u64::MAX)
        .with_object_store_registry(Arc::new(Stores::default()))
        // A cached listing would hide the files added since.
        .with_object_list_cache_limit(0)
        // These two know a file by its path, size and second, and so mistake one for another.
        .with_metadata_cache_limit(0)
        .with_file_statistics_cache_limit(0)
}

pub(super) fn state(
    config: SessionConfig,
    runtime: Arc<RuntimeEnv>,
    extensions: &Extensions,
    memory_limit: usize,
) -> Result<SessionState> {
    let mut state = SessionStateBuilder::new()
        .with_config(config)
        .with_runtime_env(runtime)
        .with_default_features()
        .build();
    (extensions.functions)(&mut state, memory_limit)?;
    Ok(state)
}
