//! Sends rows to a chosen partition through an ordinary hash shuffle.
//!
//! A few large units of work, hashed, often land together and leave cores idle. So each partition
//! gets a token that DataFusion's hash sends there, and rows are shuffled by token. Should the hash
//! differ on a cluster, only the balance suffers.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::logical_expr::{Case, Expr, lit};
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::repartition::BatchPartitioner;
use serde::{Deserialize, Serialize};

use super::schema_of;
use crate::Result;

/// One token a partition.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Lanes(Vec<i64>);

impl Lanes {
    pub(crate) fn new(partitions: usize) -> Result<Self> {
        let schema = schema_of([("lane", DataType::Int64)]);
        let mut hash = BatchPartitioner::new_hash_partitioner(
            vec![col("lane", &schema)?],
            partitions,
            Default::default(),
        )?;
        let candidates = Int64Array::from_iter_values(0..32 * partitions as i64);
        let mut tokens = vec![0; partitions];
        hash.partition(RecordBatch::try_new(schema, vec![Arc::new(candidates)])?, |partition, batch| {
            tokens[partition] = batch.column(0).as_primitive::<Int64Type>().value(0);
            Ok(())
        })?;
        Ok(Self(tokens))
    }

    pub(crate) fn count(&self) -> usize {
        self.0.len()
    }

    /// The token for a unit of work; consecutive units go to consecutive partitions.
    pub(crate) fn token(&self, unit: usize) -> i64 {
        self.0[unit % self.0.len()]
    }

    /// [`Self::token`] as an expression.
    pub(crate) fn token_of(&self, unit: Expr) -> Expr {
        let arm = |(lane, &token): (usize, &i64)| (Box::new(lit(lane as i64)), Box::new(lit(token)));
        let lane = Box::new(unit % lit(self.count() as i64));
        Expr::Case(Case::new(Some(lane), self.0.iter().enumerate().map(arm).collect(), None))
    }
}

#[cfg(test)]
mod tests {
    use datafusion::common::DFSchema;
    use datafusion::logical_expr::ident;
    use datafusion::prelude::SessionContext;

    use super::*;

    #[test]
    fn the_expression_gives_each_unit_its_token() {
        let units = RecordBatch::try_from_iter([("unit", Arc::new(Int64Array::from_iter_values(0..7)) as _)])
            .unwrap();
        let schema = DFSchema::try_from(units.schema()).unwrap();
        for lanes in [1, 3].map(|count| Lanes::new(count).unwrap()) {
            let expression =
                SessionContext::new().create_physical_expr(lanes.token_of(ident("unit")), &schema).unwrap();
            let found = expression.evaluate(&units).unwrap().into_array(7).unwrap();
            assert_eq!(
                found.as_primitive(),
                &Int64Array::from_iter_values((0..7).map(|unit| lanes.token(unit)))
            );
        }
    }
}
