//! Sends rows to a chosen partition through an ordinary hash shuffle.
//!
//! A few large pieces of work, hashed, often land together and leave cores idle. So each partition
//! gets a key that DataFusion's hash sends there, and rows are shuffled by that key. Should the hash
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

/// One key a partition.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Placement(Vec<i64>);

impl Placement {
    /// The column to shuffle by.
    pub(crate) const KEY: &str = "partition_key";

    pub(crate) fn new(partitions: usize) -> Result<Self> {
        let schema = schema_of([(Self::KEY, DataType::Int64)]);
        let mut hash = BatchPartitioner::new_hash_partitioner(
            vec![col(Self::KEY, &schema)?],
            partitions,
            Default::default(),
        )?;
        let candidates = Int64Array::from_iter_values(0..32 * partitions as i64);
        let mut keys = vec![0; partitions];
        hash.partition(RecordBatch::try_new(schema, vec![Arc::new(candidates)])?, |partition, batch| {
            keys[partition] = batch[Self::KEY].as_primitive::<Int64Type>().value(0);
            Ok(())
        })?;
        Ok(Self(keys))
    }

    pub(crate) fn partitions(&self) -> usize {
        self.0.len()
    }

    /// The key for a numbered piece of work; consecutive pieces go to consecutive partitions.
    pub(crate) fn key(&self, piece: usize) -> i64 {
        self.0[piece % self.0.len()]
    }

    /// [`Self::key`] as an expression.
    pub(crate) fn key_of(&self, piece: Expr) -> Expr {
        let arm = |(partition, &key): (usize, &i64)| (Box::new(lit(partition as i64)), Box::new(lit(key)));
        let partition = Box::new(piece % lit(self.partitions() as i64));
        Expr::Case(Case::new(Some(partition), self.0.iter().enumerate().map(arm).collect(), None))
    }
}

#[cfg(test)]
mod tests {
    use datafusion::logical_expr::ident;
    use datafusion::physical_plan::collect_partitioned;

    use super::*;
    use crate::dataflow::Flow;

    #[tokio::test]
    async fn a_shuffle_takes_each_piece_to_its_own_partition() {
        for partitions in [1, 3, 8, 61] {
            let (placement, count) = (Placement::new(partitions).unwrap(), 2 * partitions);
            let pieces = Arc::new(Int64Array::from_iter_values(0..count as i64));
            let pieces = RecordBatch::try_from_iter([("piece", pieces as _)]).unwrap();
            let columns = [("piece", ident("piece")), (Placement::KEY, placement.key_of(ident("piece")))];
            let flow = Flow::from_rows(&pieces, 1, partitions).unwrap().select(&columns).unwrap();
            let shuffled =
                collect_partitioned(flow.shuffle(&[Placement::KEY]).unwrap().into_plan(), Arc::default());
            for (partition, batches) in shuffled.await.unwrap().iter().enumerate() {
                let values = |name: &str| -> Vec<i64> {
                    batches
                        .iter()
                        .flat_map(|batch| batch[name].as_primitive::<Int64Type>().values().to_vec())
                        .collect()
                };
                assert_eq!(values("piece"), [partition, partition + partitions].map(|piece| piece as i64));
                assert_eq!(values(Placement::KEY), [placement.key(partition + partitions); 2]);
            }
        }
    }
}
