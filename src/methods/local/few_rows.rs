//! Scores a few rows in one task, as a server is asked to. Setting up shuffles and sorts would take far longer.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Int64Array, LargeBinaryBuilder};
use datafusion::arrow::datatypes::{DataType, Int64Type, SchemaRef};
use dgp_math::Rule;
use dgp_math::internal::{Block, Routing};
use serde::{Deserialize, Serialize};

use super::scoring::{Constants, RouterFile, aggregate};
use crate::Result;
use crate::dataflow::{Flow, Port, Step, schema_of};
use crate::model::{ExpertFiles, ExpertReader};
use crate::predict::{Layout, Scorer};

/// Experts that must be factorised are better spread over the threads, and met once for all their rows.
/// Those are format 1's, whose blend names no near rows, and any that are asked for the latent function.
pub(super) fn suits(scorer: &Scorer, constants: &Constants) -> bool {
    matches!(scorer.layout, Layout::Few) && constants.blend.rows.count > 0 && !scorer.latent
}

pub(super) fn score(scorer: &Scorer, Constants { routing, blend }: Constants, points: Flow) -> Result<Flow> {
    let meet = MeetNearbyExperts {
        router: RouterFile::of(scorer)?,
        experts: scorer.method.experts.clone(),
        routing,
    };
    scorer.combine(points.step(meet)?.group_sorted(&["row_id"], &[aggregate(scorer, &blend)?])?, Rule::Local)
}

/// Pairs each point, as a block of its own, with each of its experts.
#[derive(Serialize, Deserialize)]
struct MeetNearbyExperts {
    router: RouterFile,
    experts: ExpertFiles,
    routing: Routing,
}

impl Step for MeetNearbyExperts {
    const NAME: &str = "MeetNearbyExperts";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        schema_of([
            ("row_id", DataType::Int64),
            ("expert", DataType::LargeBinary),
            ("block", DataType::LargeBinary),
        ])
    }

    fn output_order(&self) -> Vec<String> {
        vec!["row_id".to_string()]
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let router = self.router.load(&port.runtime).await?;
        let mut reader =
            ExpertReader::open(Arc::clone(&port.runtime), &self.router.folder, &self.experts).await?;
        while let Some(points) = port.next().await? {
            for (row, point) in points["point"].as_binary::<i32>().iter().flatten().enumerate() {
                let (id, nearby) = (
                    points["row_id"].as_primitive::<Int64Type>().value(row),
                    self.routing.weigh(&router, point),
                );
                let (mut experts, mut blocks) = (LargeBinaryBuilder::new(), LargeBinaryBuilder::new());
                for &(expert, weight) in &nearby {
                    let mut block = Block::default();
                    block.push(id, point, weight)?;
                    blocks.append_value(block.to_bytes()?);
                    experts.append_value(reader.remembered(expert).await?.as_slice());
                }
                let ids = Int64Array::from_value(id, nearby.len());
                port.emit(vec![Arc::new(ids), Arc::new(experts.finish()), Arc::new(blocks.finish())]).await?;
            }
        }
        Ok(())
    }
}
