//! The SQL functions, one a file.

mod additive;
mod auc;
mod block;
mod combine;
mod fitc;
mod fitc_gradient;
mod fitc_predict;
mod grbcm;
mod hash;
mod kernel;
mod laplace;
mod likelihood;
mod pack;
mod pack_nearest;
mod pack_series;
mod point;
mod predict;
mod rows;
mod series_likelihood;
mod solve;
mod sum;
mod totals;
mod weigh;

use datafusion::logical_expr::{AggregateUDF, ScalarUDF};

use crate::aggregate::udaf;
use crate::scalar::udf;

/// The scalar functions, in the order of the reference page.
pub fn scalars() -> Vec<ScalarUDF> {
    vec![
        udf::<point::Point>(),
        udf::<kernel::Kernel>(),
        udf::<hash::RowHash>(),
        udf::<weigh::Weigh>(),
        udf::<solve::Solve>(),
        udf::<rows::Rows>(),
        udf::<totals::Totals>(),
        udf::<combine::Combine>(),
    ]
}

/// The aggregates, in the order of the reference page.
pub fn aggregates() -> Vec<AggregateUDF> {
    aggregates_within(usize::MAX)
}

/// The same, refusing an expert that would take more than `memory_limit` bytes.
pub(crate) fn aggregates_within(memory_limit: usize) -> Vec<AggregateUDF> {
    vec![
        udaf::<pack::Pack>(memory_limit),
        udaf::<pack_nearest::PackNearest>(memory_limit),
        udaf::<block::PackBlock>(memory_limit),
        udaf::<likelihood::Likelihood<false>>(memory_limit),
        udaf::<likelihood::Likelihood<true>>(memory_limit),
        udaf::<laplace::LaplaceLikelihood>(memory_limit),
        udaf::<predict::Predict>(memory_limit),
        udaf::<predict::PredictLatent>(memory_limit),
        udaf::<sum::Sum>(memory_limit),
        udaf::<additive::AdditiveSums>(memory_limit),
        udaf::<auc::Auc>(memory_limit),
        udaf::<pack_series::PackSeries>(memory_limit),
        udaf::<series_likelihood::SeriesLikelihood>(memory_limit),
        udaf::<grbcm::Grbcm>(memory_limit),
        udaf::<fitc::Fitc>(memory_limit),
        udaf::<fitc_gradient::FitcGradient>(memory_limit),
        udaf::<fitc_predict::FitcPredict>(memory_limit),
    ]
}
