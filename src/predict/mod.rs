//! Scoring: the relations that SQL sees, and the dataflow behind them.

mod attach;
mod caveats;
mod evaluation;
mod findings;
mod forecast;
mod linked;
mod meet;
mod node;
mod options;
mod outputs;
mod probe;
mod reading;
mod reasons;
mod rejoin;
mod relations;
mod route;
mod scorer;
mod series;
mod spool;
mod stages;
mod tally;
mod trivial;

pub(crate) use attach::Attach;
pub(crate) use evaluation::validation_columns;
pub(crate) use findings::GatherFindings;
pub(crate) use forecast::{FORECAST, FORECAST_OPTIONS, ForecastSeries, forecast};
pub(crate) use meet::{Flatten, MeetExperts};
pub(crate) use node::{ScoringRoom, is_spread, scoring_config, with_scoring};
pub(crate) use options::ScoreOptions;
pub(crate) use probe::{Answer, Prober};
pub(crate) use rejoin::RejoinRows;
pub(crate) use relations::{RELATIONS, Relation, VALIDATION, prediction_columns};
pub(crate) use route::{RouteRows, Routes};
#[cfg(test)]
pub(crate) use scorer::points_schema;
pub(crate) use scorer::{Layout, Scorer, Scoring};
pub(crate) use series::{RouteToSeries, ScoreSeries};
pub(crate) use spool::SpoolRows;
pub(crate) use stages::Stages;
pub(crate) use tally::{CheckTallies, miscounted};

#[cfg(test)]
mod tests;
