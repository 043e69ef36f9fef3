//! From a parsed statement to a logical plan.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::common::{SchemaError, TableReference, plan_err};
use datafusion::error::{DataFusionError, Result as PlanResult};
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, Ident, ObjectName, TableFactor, VisitorMut,
};
use futures::TryStreamExt;

use super::dependencies::{Dependencies, Dependency, MARKER, function_names};
use super::execution::Execution;
use super::syntax::{Sql, visit};
use super::training::hints_of;
use super::validation::{Validation, ValidationOptions};
use super::{clauses, copies, sample, spelling};
use crate::dataflow::{scan_batches, scan_table};
use crate::error::{Condition, suggestion};
use crate::features::Encoding;
use crate::files::ColumnHints;
use crate::foreign_text::{Complaint, complaint};
use crate::model::Model;
use crate::predict::{Relation, ScoreOptions, forecast};
use crate::{Error, Result, methods};

/// What a marker stands for.
#[derive(Debug)]
enum Loaded {
    Table(LogicalPlan),
    Score { relation: &'static Relation, model: Model, options: ScoreOptions, is_direct: bool },
    Validate { options: Arc<ValidationOptions>, is_direct: bool },
}

/// Tells the readers of text files which columns a model needs, and as what.
fn hints_for(model: &Model, relation: &Relation, is_direct: bool) -> ColumnHints {
    let (encoder, mut hints) = (&model.specification().encoder, ColumnHints::default());
    for feature in &encoder.features {
        hints.named.push(feature.name.clone());
        if let (Encoding::Number(_), None) = (&feature.encoding, &feature.convention) {
            hints.untimed.push(feature.name.clone());
        }
        match feature.encoding {
            Encoding::Category { .. } => hints.text.push(feature.name.clone()),
            // A query may itself make numbers of a column's text.
            _ if !is_direct => {}
            Encoding::Number(_) => hints.numeric.push(feature.name.clone()),
            Encoding::Time(_) => hints.time.push(feature.name.clone()),
        }
    }
    let keys = model.specification().series.iter().flat_map(|series| &series.keys);
    for key in keys {
        hints.named.push(key.name.clone());
        hints.text.extend(key.data_type().is_ok_and(|kind| kind.is_string()).then(|| key.name.clone()));
    }
    let (observation, target) = (&encoder.observation, &encoder.target.name);
    hints.named.extend(observation.exposure.clone());
    let has_words = observation.classes().is_some_and(|classes| classes.data_type().is_string());
    hints.text.extend(has_words.then(|| target.clone()));
    if is_direct {
        hints.numeric.extend((relation.reads_target() && !has_words).then(|| target.clone()));
        hints.numeric.extend(observation.exposure.clone());
        hints.used = Some([&hints.named[..], &hints.numeric, &hints.text].concat());
    }
    hints
}

impl Execution<'_> {
    /// `hints` are for the files that feed no scoring.
    pub(super) async fn plan(&mut self, sql: Sql, hints: &ColumnHints) -> Result<LogicalPlan> {
        self.plan_to_store(sql, hints, |_| false).await
    }

    /// `keeps_spelling` says of a column that it is stored, and so should stay as it is written if it holds
    /// months or the like.
    pub(super) async fn plan_to_store(
        &mut self,
        sql: Sql,
        hints: &ColumnHints,
        keeps_spelling: impl Fn(&str) -> bool + Send,
    ) -> Result<LogicalPlan> {
        let mut chosen = Box::pin(self.plan_once(sql.clone(), hints)).await;
        let spelt = self.spelt_times();
        if !spelt.is_empty() {
            let state = self.session.context.state();
            let suits_types = chosen.as_ref().is_ok_and(|plan| spelling::suits_types(plan, &state));
            if !suits_types || spelt.iter().any(|column| keeps_spelling(column)) {
                let fresh_views = std::mem::take(&mut self.fresh_views);
                self.spelt_times_as_text = true;
                let is_better = |plan: &LogicalPlan| {
                    spelling::suits_text(plan, &state) && !(suits_types && spelling::doubt(plan).is_some())
                };
                match Box::pin(self.plan_once(sql, hints)).await {
                    Ok(plan) if chosen.is_err() || is_better(&plan) => chosen = Ok(plan),
                    _ => (self.fresh_views, self.spelt_times_as_text) = (fresh_views, false),
                }
            }
        }
        if let Some(doubt) = chosen.as_ref().ok().filter(|_| !self.is_describing).and_then(spelling::doubt) {
            log::warn!("{doubt}");
        }
        Ok(copies::match_copies(chosen?)?)
    }

    async fn plan_once(&mut self, mut sql: Sql, hints: &ColumnHints) -> Result<LogicalPlan> {
        let mut state = self.session.context.state();
        clauses::settle(&mut sql, |name| state.scalar_functions().contains_key(name))?;
        let found = Dependencies::extract(&mut sql)?;
        let named = named_columns(&mut sql);
        for name in found.tables.iter().cloned() {
            if let Ok(name) = object_name_to_table_reference(name, true) {
                self.refresh_view(name, hints).await?;
            }
        }
        let mut loaded = Vec::new();
        for dependency in found.list {
            loaded.push(match dependency {
                Dependency::Score { relation, model, mut options, is_direct } => {
                    options.strict.get_or_insert(self.session.settings().strict);
                    Loaded::Score { relation, model: self.model(&model).await?, options, is_direct }
                }
                Dependency::Validate { options, is_direct } => Loaded::Validate { options, is_direct },
                Dependency::Forecast(model, options) => {
                    Loaded::Table(forecast(&self.model(&model).await?, &options)?)
                }
                Dependency::Info(info, model) => {
                    let rows = info.rows(self, &model).await?;
                    Loaded::Table(scan_batches(info.name(), rows.schema(), vec![rows])?)
                }
                Dependency::Files { path, options, scored_by } => {
                    let mut hints = match scored_by.map(|position| &loaded[position]) {
                        Some(Loaded::Score { relation, model, is_direct, .. }) => {
                            hints_for(model, relation, *is_direct)
                        }
                        Some(Loaded::Validate { options, is_direct: true }) => hints_of(&options.training),
                        Some(Loaded::Validate { .. }) => ColumnHints::default(),
                        _ => hints.clone(),
                    };
                    hints.add_used(&named);
                    hints.spelt_times_as_text = self.spelt_times_as_text;
                    let name =
                        path.trim_end_matches('/').rsplit('/').next().and_then(|file| file.split('.').next());
                    Loaded::Table(scan_table(
                        name.filter(|name| !name.is_empty()).unwrap_or("files"),
                        self.table(&path, &options, hints).await?,
                    )?)
                }
            });
        }
        state.register_relation_planner(Arc::new(Markers(loaded)))?;
        loop {
            match state.statement_to_plan(sql.clone()).await {
                Ok(plan) => return Ok(spelling::read_literals(plan, self.is_describing)?),
                Err(error) if respell(&mut sql, &error) => {}
                Err(error) => return Err(self.explain(error, &found.tables)),
            }
        }
    }

    /// The result of a query that gives few rows.
    pub(super) async fn collect(&mut self, query: Sql) -> Result<RecordBatch> {
        let plan = self.plan(query, &ColumnHints::default()).await?;
        let rows = self.start(&plan).await?;
        Ok(concat_batches(&rows.schema(), &rows.try_collect::<Vec<_>>().await?)?)
    }

    /// Plans a view again, so that it sees today's files and the current version of each model.
    async fn refresh_view(&mut self, name: TableReference, hints: &ColumnHints) -> Result<()> {
        let name = self.session.full_name(name);
        let Some(definition) = self.session.settings().views.get(&name).cloned() else { return Ok(()) };
        if self.fresh_views.insert(name)
            && let LogicalPlan::Ddl(DdlStatement::CreateView(mut view)) =
                Box::pin(self.plan_once(definition, hints)).await?
        {
            view.or_replace = true;
            self.session
                .context
                .execute_logical_plan(LogicalPlan::Ddl(DdlStatement::CreateView(view)))
                .await?;
        }
        Ok(())
    }

    fn explain(&self, error: DataFusionError, tables: &[ObjectName]) -> Error {
        if let Some((missing, known)) = missing_column(&error) {
            let mut hint = suggestion(missing, known.iter().copied());
            if hint.is_empty() && !known.is_empty() {
                hint = format!("; the columns are {}", known[..known.len().min(20)].join(", "));
            }
            return Error::input(format!("there is no column `{missing}`{hint}"))
                .with_condition(Condition::UnknownColumn);
        }
        let message = error.find_root().message().into_owned();
        match complaint(&message) {
            Some(Complaint::UnknownTable(last_part)) => {
                let spelt = |name: &ObjectName| {
                    Vec::from_iter(name.0.iter().filter_map(|part| Some(part.as_ident()?.value.as_str())))
                        .join(".")
                };
                // DataFusion gives only what follows the last point, which of a file's name is its extension.
                let is_meant =
                    |name: &String| name.to_lowercase().ends_with(&format!(".{}", last_part.to_lowercase()));
                let table = tables.iter().map(spelt).find(is_meant).unwrap_or_else(|| last_part.into());
                let mut hint = suggestion(&table, self.session.table_names().iter().map(String::as_str));
                if hint.is_empty() || table.contains('.') {
                    hint = format!("; a path goes in single quotes, as in FROM '{table}'");
                }
                Error::not_found(format!("there is no table `{table}`{hint}"))
                    .with_condition(Condition::UnknownTable)
            }
            Some(Complaint::UnknownTableFunction(function)) => Error::input(format!(
                "there is no table function `{function}`{}",
                suggestion(function, function_names())
            ))
            .with_condition(Condition::UnknownFunction),
            _ => error.into(),
        }
    }
}

/// The columns that the statement's expressions name. These need their types, or dates would compare as text.
fn named_columns(sql: &mut Sql) -> Vec<String> {
    struct Named(Vec<String>);

    impl VisitorMut for Named {
        type Break = ();

        fn pre_visit_expr(&mut self, expression: &mut Expr) -> ControlFlow<()> {
            self.0.extend(column_name(expression).map(|name| name.value.clone()));
            ControlFlow::Continue(())
        }
    }

    let mut named = Named(Vec::new());
    let _ = visit(sql, &mut named);
    named.0
}

fn column_name(expression: &mut Expr) -> Option<&mut Ident> {
    match expression {
        Expr::Identifier(name) => Some(name),
        Expr::CompoundIdentifier(parts) => parts.last_mut(),
        _ => None,
    }
}

fn missing_column(error: &DataFusionError) -> Option<(&str, Vec<&str>)> {
    let DataFusionError::SchemaError(error, _) = error.find_root() else { return None };
    let SchemaError::FieldNotFound { field, valid_fields } = error.as_ref() else { return None };
    let mut known: Vec<&str> = valid_fields.iter().map(|column| column.name()).collect();
    // With the name there, it is the table that is wrong, and DataFusion's message says more.
    if known.contains(&field.name()) {
        return None;
    }
    known.sort_unstable();
    known.dedup();
    Some((field.name(), known))
}

/// If an unquoted name failed only by its case, quotes it as the table spells it. True if that changed anything.
fn respell(sql: &mut Sql, error: &DataFusionError) -> bool {
    struct Respell<'a> {
        missing: &'a str,
        candidates: Vec<&'a str>,
        changed: bool,
    }

    impl VisitorMut for Respell<'_> {
        type Break = ();

        fn pre_visit_expr(&mut self, expression: &mut Expr) -> ControlFlow<()> {
            if let Some(name) = column_name(expression).filter(|name| {
                name.quote_style.is_none() && name.value.to_lowercase() == self.missing.to_lowercase()
            }) {
                let exact = self.candidates.iter().find(|known| **known == name.value);
                if let Some(spelling) =
                    exact.or(self.candidates.first().filter(|_| self.candidates.len() == 1))
                {
                    (*name, self.changed) = (Ident::with_quote('"', *spelling), true);
                }
            }
            ControlFlow::Continue(())
        }
    }

    missing_column(error).is_some_and(|(missing, mut candidates)| {
        candidates.retain(|known| known.to_lowercase() == missing.to_lowercase());
        let mut visitor = Respell { missing, candidates, changed: false };
        visit(sql, &mut visitor).is_continue() && visitor.changed
    })
}

#[derive(Debug)]
struct Markers(Vec<Loaded>);

impl RelationPlanner for Markers {
    fn plan_relation(
        &self,
        mut factor: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> PlanResult<RelationPlanning> {
        if let Some(clause) = sample::clause_of(&mut factor).and_then(Option::take) {
            let sampled = sample::plan(context.plan(factor)?, &clause)?;
            return Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(sampled, None))));
        }
        let (arguments, alias) = match factor {
            TableFactor::Table { name, args: Some(arguments), alias, .. } if name.to_string() == MARKER => {
                (arguments.args, alias)
            }
            other => return Ok(RelationPlanning::Original(Box::new(other))),
        };
        let mut arguments = arguments.into_iter();
        let position = arguments.next().and_then(|position| position.to_string().parse::<usize>().ok());
        let input = match arguments.next() {
            Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Subquery(subquery)))) => {
                Some(context.plan(TableFactor::Derived {
                    lateral: false,
                    subquery,
                    alias: None,
                    sample: None,
                })?)
            }
            _ => None,
        };
        let plan = match (position.and_then(|position| self.0.get(position)), input) {
            (Some(Loaded::Table(plan)), _) => plan.clone(),
            (Some(Loaded::Score { relation, model, options, .. }), Some(input)) => {
                relation.plan(model, methods::scoring_of(model)?, input, options)?
            }
            (Some(Loaded::Validate { options, .. }), Some(input)) => Validation::plan(options, input)?,
            _ => return plan_err!("{MARKER} is not a function"),
        };
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias))))
    }
}
