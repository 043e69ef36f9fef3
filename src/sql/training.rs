//! What `CREATE MODEL` and `cross_validate` share: from a query and its options to a trained version.

use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};

use crate::dataflow::Flow;
use crate::features::{Chosen, Intake, Task, choose_columns};
use crate::files::ColumnHints;
use crate::model::Manifest;
use crate::train::{Job, TrainOptions};
use crate::{Result, methods};

/// What the options make of a table's columns.
#[derive(Clone, Copy, Debug)]
pub(super) struct Roles {
    /// How many keys there are, if the table holds series.
    pub(super) keys: Option<usize>,
    pub(super) intake: Intake,
}

impl Roles {
    /// Also gives the plan of just the columns that training reads, in its order.
    pub(super) fn assign(plan: LogicalPlan, options: &TrainOptions) -> Result<(Self, LogicalPlan)> {
        let Chosen { columns, keys } = choose_columns(plan.schema().as_arrow(), options.roles())?;
        if keys.is_none() {
            options.series.refuse_without_time()?;
        }
        let columns = Vec::from_iter(
            columns.into_iter().map(|at| Expr::Column(plan.schema().qualified_field(at).into())),
        );
        let plan = LogicalPlanBuilder::from(plan).project(columns)?.build()?;
        let intake = options.intake(plan.schema().field(0), methods::find(options.method)?)?;
        Ok((Self { keys, intake }, plan))
    }

    /// Gives the new version, if it was stored. `table` is run again if it turns out to hold no series.
    pub(super) async fn train<F: Future<Output = Result<Flow>>>(
        self,
        job: Job<'_>,
        table: impl Fn() -> F,
    ) -> Result<Option<(u64, Manifest)>> {
        let series = match self.keys {
            Some(keys) => Box::pin(job.read_series(table().await?, keys)).await?,
            None => None,
        };
        match series {
            Some(series) => Box::pin(job.run_on_series(series)).await,
            None => Box::pin(job.run(table().await?, self.intake)).await,
        }
    }
}

/// Which of a file's columns matter, where it is trained on whole.
pub(super) fn hints_of(options: &TrainOptions) -> ColumnHints {
    let names = |items: &[String]| {
        items
            .iter()
            .flat_map(|item| item.split(',').map(str::trim).chain([item.as_str()]))
            .map(String::from)
            .collect::<Vec<_>>()
    };
    let (target, task) = (vec![options.target.clone()], &options.task);
    let mut numeric =
        Vec::from_iter([&task.weight, &task.noise, &task.exposure].into_iter().flatten().cloned());
    numeric.extend(task.given.filter(|task| *task != Task::Classification).map(|_| options.target.clone()));
    let used = (!options.features.is_empty()).then(|| {
        [
            names(&options.features),
            target.clone(),
            numeric.clone(),
            Vec::from_iter(options.group.clone()),
            Vec::from_iter(options.series.time.clone()),
            names(&options.series.keys),
        ]
        .concat()
    });
    let target = if task.given.is_none() { target } else { Vec::new() };
    ColumnHints { numeric, target, used, unused: names(&options.exclude), ..Default::default() }
}
