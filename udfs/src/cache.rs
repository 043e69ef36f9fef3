//! Factorised experts, kept between queries by a process that asks for it.

use std::sync::{Arc, LazyLock, Once};

use dgp_math::internal::{InstructionSet, tiled_bytes, working_bytes};
use dgp_math::{Expert, Hyperparameters, Posterior};
use twox_hash::XxHash3_64;

use crate::arguments::{Outcome, Row};
use crate::lru::Cache;

/// Two hashes of the rows and the kernel, and whether local scales are measured.
type Key = (u64, u64, bool);

static CACHE: LazyLock<Cache<Key, Posterior>> = LazyLock::new(|| Cache::new(0));

/// Lets the process keep this many bytes of factorised experts. The default is none, because a batch
/// job meets each expert once.
pub fn set_cache_bytes(limit: usize) {
    CACHE.set_limit(limit);
}

/// The expert's posterior, from the cache if it is there.
pub(crate) fn posterior(
    row: &Row,
    expert: &Expert,
    theta: &Hyperparameters,
    local: bool,
) -> Outcome<Arc<Posterior>> {
    row.require_room(expert.rows(), |rows| {
        if local || !expert.noise().is_empty() {
            tiled_bytes(rows, false)
        } else {
            working_bytes(rows, 1, false)
        }
    })?;
    let key = (CACHE.limit() > 0).then(|| {
        let mut bytes = theta.to_bytes();
        expert.write(&mut bytes);
        (XxHash3_64::oneshot_with_seed(1, &bytes), XxHash3_64::oneshot_with_seed(2, &bytes), local)
    });
    if let Some(found) = key.and_then(|key| CACHE.get(&key)) {
        return Ok(found);
    }
    let posterior = Arc::new(Posterior::on(InstructionSet::best(), expert, theta, local)?);
    warn_of_jitter(&posterior);
    if let Some(key) = key {
        CACHE.insert(key, &posterior, posterior.bytes());
    }
    Ok(posterior)
}

pub(crate) fn warn_of_jitter(posterior: &Posterior) {
    static WARNED: Once = Once::new();
    if posterior.jittered() {
        WARNED.call_once(|| {
            log::warn!("an expert's matrix needed jitter to factorise; the noise is very small")
        });
    }
}
