//! The SQL functions, one a file.

mod block;
mod combine;
mod fitc;
mod fitc_gradient;
mod fitc_predict;
mod grbcm;
mod hash;
mod information;
mod kernel;
mod likelihood;
mod pack;
mod pack_nearest;
mod point;
mod predict;
mod rows;
mod sum;
mod totals;

use datafusion::logical_expr::{AggregateUDF, ScalarUDF};

use crate::aggregate::udaf;
use crate::scalar::udf;

/// The scalar functions, in the order of the reference page.
pub fn scalars() -> Vec<ScalarUDF> {
    vec![
        udf::<point::Point>(),
        udf::<kernel::Kernel>(),
        udf::<hash::RowHash>(),
        udf::<rows::Rows>(),
        udf::<totals::Totals>(),
        udf::<combine::Combine>(),
    ]
}

/// The aggregates, in the order of the reference page.
pub fn aggregates() -> Vec<AggregateUDF> {
    vec![
        udaf::<pack::Pack>(),
        udaf::<pack_nearest::PackNearest>(),
        udaf::<block::PackBlock>(),
        udaf::<likelihood::Likelihood>(),
        udaf::<information::Information>(),
        udaf::<predict::Predict>(),
        udaf::<sum::Sum>(),
        udaf::<grbcm::Grbcm>(),
        udaf::<fitc::Fitc>(),
        udaf::<fitc_gradient::FitcGradient>(),
        udaf::<fitc_predict::FitcPredict>(),
    ]
}
