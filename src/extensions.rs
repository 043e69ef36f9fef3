//! What every process of a cluster must know beyond DataFusion: our functions and our steps.

use std::sync::Arc;

use datafusion::execution::FunctionRegistry;

use crate::dataflow::{ReadBatches, SplitBatches, StepCodec, WriteBatches, WriteParts};
use crate::engine::Extensions;
use crate::features::{
    CheckRows, ListCategories, ListClasses, MeasureMoments, MeasureOutcomes, MeasureRanges, MeasureTarget,
    NumberClasses, TopCategories,
};
use crate::model::{ReadExperts, WriteExperts};
use crate::predict::{
    Attach, CheckTallies, Flatten, ForecastSeries, GatherFindings, MeetExperts, RejoinRows, RouteRows,
    RouteToSeries, ScoreSeries, SpoolRows,
};
use crate::sql::{CountMarks, DealFolds, MarkRows};
use crate::train::{
    DropCopies, EncodeRows, EncodeSeries, EncodeValues, FindExtremes, FitSeries, JoinKeys, MaskWild,
    SaltRepeats, SurveySeries,
};

pub(crate) fn extensions() -> Extensions {
    let codec = StepCodec::default()
        .with::<ReadBatches>()
        .with::<WriteBatches>()
        .with::<WriteParts>()
        .with::<SplitBatches>()
        .with::<CheckRows>()
        .with::<ListClasses>()
        .with::<NumberClasses>()
        .with::<MeasureOutcomes>()
        .with::<MeasureRanges>()
        .with::<MeasureMoments>()
        .with::<MeasureTarget>()
        .with::<ListCategories>()
        .with::<TopCategories>()
        .with::<ReadExperts>()
        .with::<WriteExperts>()
        .with::<EncodeRows>()
        .with::<EncodeValues>()
        .with::<FindExtremes>()
        .with::<MaskWild>()
        .with::<DropCopies>()
        .with::<SaltRepeats>()
        .with::<JoinKeys>()
        .with::<EncodeSeries>()
        .with::<SurveySeries>()
        .with::<FitSeries>()
        .with::<RouteToSeries>()
        .with::<ScoreSeries>()
        .with::<ForecastSeries>()
        .with::<MarkRows>()
        .with::<CountMarks>()
        .with::<DealFolds>()
        .with::<SpoolRows>()
        .with::<GatherFindings>()
        .with::<RouteRows>()
        .with::<MeetExperts>()
        .with::<Attach>()
        .with::<Flatten>()
        .with::<CheckTallies>()
        .with::<RejoinRows>();
    Extensions {
        functions: |state, memory_limit| {
            state.register_udf(crate::sql::hash_function())?;
            dgp_udfs::register_within(state, memory_limit)
        },
        codec: Arc::new(crate::methods::ALL.iter().fold(codec, |codec, method| method.add_steps(codec))),
    }
}
