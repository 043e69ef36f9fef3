//! Scoring: the relation that SQL sees, and the dataflow behind it.

mod meet;
mod node;
mod relations;
mod route;
mod spool;
mod stages;
mod tally;

pub(crate) use meet::{Attach, Flatten, MeetExperts};
pub(crate) use node::{ScoringRoom, scoring_config, with_scoring};
pub(crate) use relations::{Relation, ScoreOptions, prediction_columns};
pub(crate) use route::{RouteRows, load_router};
pub(crate) use spool::{RejoinRows, SpoolRows, predictions};
pub(crate) use stages::{Scorer, points_schema};
pub(crate) use tally::{CheckTallies, miscounted};
