//! Which local experts score a point, and how much each counts before its variance is known.

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::router::{GROUPS_SEARCHED, MOST_GROUPS_SEARCHED, Neighbour, Router};

const MOST_NEIGHBOURS: usize = 64;

/// The constants of routing, which a model stores.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Routing {
    /// How many experts score a point.
    pub neighbours: usize,
    /// Where the cells are many, and so in groups.
    pub groups_searched: usize,
    /// A weight fades over the last 1/`taper` of the distance to the first cell that is left out.
    pub taper: f64,
    /// Keeps the weights apart from zero where all the cells are equally far.
    pub least_weight: f64,
    /// A point on a centre, as where inputs repeat, belongs to that cell alone. This is the relative distance
    /// at which a weight has doubled, and the next is the one within which it grows no more.
    pub centre_pull: f64,
    pub centre_radius: f64,
}

impl Routing {
    /// What training gives a new model.
    pub const NEW: Self = Self {
        neighbours: 4,
        groups_searched: GROUPS_SEARCHED,
        taper: 3.0,
        least_weight: 1e-9,
        centre_pull: 0.02,
        centre_radius: 1e-6,
    };

    pub fn check(&self) -> Result<(), Error> {
        if (1..=MOST_NEIGHBOURS).contains(&self.neighbours)
            && (1..=MOST_GROUPS_SEARCHED).contains(&self.groups_searched)
        {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "neighbours must be from 1 to {MOST_NEIGHBOURS}, and groups_searched from 1 to {MOST_GROUPS_SEARCHED}"
        )))
    }

    /// The nearest cells, with weights that sum to 1. A weight fades to nothing as its cell is about to give
    /// way to the next nearest, which keeps predictions continuous.
    pub fn weigh(&self, router: &Router, point: &[u8]) -> Vec<(usize, f64)> {
        let found = router.nearest_in_groups(point, self.neighbours + 1, self.groups_searched);
        let distance = |near: &Neighbour| near.squared_distance.sqrt();
        let (nearest, farthest) = (distance(&found[0]), distance(&found[found.len() - 1]) + 1e-100);
        let weight = |distance: f64| {
            let lead = if found.len() > self.neighbours {
                self.taper * (farthest - distance) / (farthest - nearest + 1e-100)
            } else {
                1.0
            };
            (1.0 - (1.0 - lead.min(1.0)).powi(2) + self.least_weight)
                * (1.0 + self.centre_pull / (distance / farthest + self.centre_radius))
        };
        let mut weights: Vec<_> =
            found.iter().take(self.neighbours).map(|near| (near.cell, weight(distance(near)))).collect();
        let total: f64 = weights.iter().map(|(_, weight)| weight).sum();
        weights.iter_mut().for_each(|(_, weight)| *weight /= total);
        weights
    }
}
