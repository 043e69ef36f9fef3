//! Training on series: pack each one whole, learn what they share from some, then fit each by itself.

mod importance;
mod job;
mod options;
mod passes;
mod pool;
mod times;

pub(crate) use options::SeriesOptions;
pub(crate) use passes::{EncodeSeries, FitSeries, JoinKeys, SurveySeries};
