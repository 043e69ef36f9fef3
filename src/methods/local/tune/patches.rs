//! The experts that tuning fits: random ones, and patches of near neighbours.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Int64Type;
use datafusion::logical_expr::{ident, lit};
use dgp_math::internal::Router;
use dgp_math::{Expert, Hyperparameters};

use super::Tuner;
use super::steady::without_copies;
use crate::Result;
use crate::methods::local::candidates::{FindCells, ListCandidates, pack, weighed};
use crate::methods::local::scoring::RouterFile;
use crate::model::Blob;
use crate::train::{Prior, Run};
use dgp_tabular::neighbourhoods;

const PATCHES: usize = 32;
const PATCH_ROWS: usize = 384;
const UNDIVIDED_ROWS: usize = 512;
/// Random experts among the patches, which keep the signal and the longest scales in view.
const RANDOM_PATCHES: usize = 4;

impl Tuner<'_, '_> {
    pub(super) fn random_experts(&self, most: usize, rows: usize) -> Result<Vec<Expert>> {
        let count = (self.usable / rows).clamp(1, most);
        (0..count).map(|expert| self.sample.expert((expert..self.usable).step_by(count).take(rows))).collect()
    }

    /// Sets of near neighbours, and then a few random experts.
    pub(super) async fn patches(&self, theta: &Hyperparameters) -> Result<Vec<Expert>> {
        let mut patches = match self.is_small {
            true => dividing(&self.sample.expert(0..self.usable)?, theta),
            false => self.around_random_rows(theta).await?,
        };
        if patches.len() > if self.is_small { RANDOM_PATCHES } else { 1 } {
            patches
                .extend(self.random_experts((patches.len() * RANDOM_PATCHES).div_ceil(PATCHES), PATCH_ROWS)?);
        }
        Ok(if self.prior == Prior::Pooled {
            patches.into_iter().map(without_copies).collect()
        } else {
            patches
        })
    }

    async fn around_random_rows(&self, theta: &Hyperparameters) -> Result<Vec<Expert>> {
        let Run { runner, rows, .. } = *self.run;
        if self.fits_one || self.usable <= PATCH_ROWS {
            return Ok(vec![self.sample.expert(0..self.usable)?]);
        }
        let count = (rows.count as usize).div_ceil(PATCH_ROWS).min(PATCHES);
        let (seeds, folder) = (self.sample.expert(0..count)?, runner.scratch());
        let router = Router::fit(seeds.x(), count, theta.length_scales(), count);
        let router = RouterFile {
            file: Blob::write(runner.runtime(), &folder, "seeds.bin", router.to_bytes()).await?,
            folder,
        };
        // In a large table a row is near one seed at most.
        let cells_a_row = if rows.count > 100_000 { 1 } else { 3 };
        let flow = (rows.scan(runner).await?.filter(ident("key").gt_eq(lit(self.held_below)))?)
            .step(FindCells { router: router.clone(), cells_a_row })?
            .step(ListCandidates { router, cells: 0..count, keep_own: false, sample_distant: false })?
            .group_by(&[("expert_id", ident("expert_id"))], &[pack(PATCH_ROWS as u64, 0)])?;
        let found = runner.collect(weighed(flow, rows)?).await?;
        let mut packed: Vec<_> = found["expert_id"]
            .as_primitive::<Int64Type>()
            .iter()
            .zip(found["expert"].as_binary::<i64>())
            .collect();
        packed.sort_unstable();
        let mut patches = Vec::new();
        for bytes in packed.into_iter().filter_map(|(_, bytes)| bytes) {
            patches.extend(Expert::read_all(bytes)?);
        }
        Ok(patches)
    }
}

/// Patches that have each row once.
pub(in crate::methods::local) fn dividing(all: &Expert, theta: &Hyperparameters) -> Vec<Expert> {
    let most = if all.rows() <= UNDIVIDED_ROWS { UNDIVIDED_ROWS } else { PATCH_ROWS };
    let sets = neighbourhoods(all.x(), theta.length_scales(), (0..all.rows()).collect(), most);
    sets.iter().map(|rows| all.subset(rows)).collect()
}

pub(super) fn a_third_of(patches: &[Expert]) -> Vec<Expert> {
    patches.iter().step_by(if patches.len() > 12 { 3 } else { 1 }).cloned().collect()
}

/// Whether two sets of length scales would draw much the same patches: they divide the squared
/// distances within these among the inputs in nearly the same way.
pub(super) fn same_neighbours(patches: &[Expert], old: &Hyperparameters, new: &Hyperparameters) -> bool {
    if old.length_scales().is_empty() {
        return true;
    }
    let mut squares = vec![0.0; old.length_scales().len()];
    // The random experts come last, and are not neighbours.
    for patch in &patches[..patches.len().div_ceil(2)] {
        let points = patch.x().chunks_exact(squares.len());
        for (a, b) in points.clone().zip(points.rev()).step_by(4) {
            squares.iter_mut().zip(a.iter().zip(b)).for_each(|(sum, (a, b))| *sum += (a - b) * (a - b));
        }
    }
    let [old, new] = [old, new].map(|theta| {
        let scaled = squares.iter().zip(theta.length_scales()).map(|(sum, scale)| sum / (scale * scale));
        let total = scaled.clone().sum::<f64>() + f64::MIN_POSITIVE;
        scaled.map(|sum| sum / total).collect::<Vec<_>>()
    });
    old.iter().zip(new).map(|(old, new)| (old - new).abs()).sum::<f64>() < 0.3
}
