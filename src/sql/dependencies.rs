//! Finds the files and models that a statement names.
//!
//! Planning is synchronous, so these are loaded first. Each is replaced in the statement by a marker
//! that holds its position in the list.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, ObjectName, TableFactor, TableFunctionArgs,
    Value, VisitorMut,
};

use super::Statement;
use super::statement::{Kind, select_from, table_factor};
use super::syntax::{Sql, constant, visit};
use super::validation::{CROSS_VALIDATE, ValidationOptions};
use crate::error::{Condition, suggestion};
use crate::files::ReadOptions;
use crate::predict::{FORECAST, FORECAST_OPTIONS, RELATIONS, Relation, ScoreOptions};
use crate::{Error, Result};

pub(super) const MARKER: &str = "__dgp_relation";
const READERS: [&str; 7] =
    ["read_csv", "read_csv_auto", "read_json", "read_json_auto", "read_parquet", "read_xlsx", "read_files"];

/// The relations that describe a model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Info {
    Model,
    Versions,
    Features,
    Training,
    /// `evaluate` without a table.
    Metrics,
    Backtests,
}

impl Info {
    pub(super) const ALL: [(&str, Self); 6] = [
        ("model_info", Self::Model),
        ("model_versions", Self::Versions),
        ("feature_info", Self::Features),
        ("training_info", Self::Training),
        ("evaluate", Self::Metrics),
        ("backtest_info", Self::Backtests),
    ];

    pub(super) fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }
}

/// The names of our table functions.
pub(super) fn function_names() -> impl Iterator<Item = &'static str> {
    RELATIONS
        .iter()
        .map(|relation| relation.name)
        .chain(Info::ALL.iter().map(|(name, _)| *name))
        .chain([FORECAST, CROSS_VALIDATE])
        .chain(READERS)
}

#[derive(Clone, Debug)]
pub(super) enum Dependency {
    Files {
        path: String,
        options: Vec<(String, String)>,
        /// The position of the scoring that these rows feed.
        scored_by: Option<usize>,
    },
    Score {
        relation: &'static Relation,
        model: String,
        options: ScoreOptions,
        /// Whether the table is named directly, so that only the model's columns matter.
        is_direct: bool,
    },
    Validate {
        options: Arc<ValidationOptions>,
        is_direct: bool,
    },
    Info(Info, String),
    Forecast(String, ScoreOptions),
}

#[derive(Default)]
pub(super) struct Dependencies {
    pub(super) list: Vec<Dependency>,
    /// Plain table names, which may be views.
    pub(super) tables: Vec<ObjectName>,
    /// For each relation being visited, the scoring that it feeds.
    enclosing: Vec<Option<usize>>,
}

impl Dependencies {
    pub(super) fn extract(sql: &mut Sql) -> Result<Self> {
        let mut found = Self::default();
        visit(sql, &mut found).break_value().map_or(Ok(found), Err)
    }

    /// What `name(arguments)` needs, and the table that it takes.
    fn find(
        &mut self,
        name: &ObjectName,
        arguments: Option<&[FunctionArg]>,
    ) -> Result<Option<(Dependency, Option<Expr>)>> {
        let scored_by = self.enclosing.last().copied().flatten();
        let single = name.0.first().and_then(|part| part.as_ident()).filter(|_| name.0.len() == 1);
        let (Some(function), Some(arguments)) = (single.map(|name| name.value.to_lowercase()), arguments)
        else {
            let Some(path) = single.filter(|name| name.quote_style == Some('\'')) else {
                self.tables.push(name.clone());
                return Ok(None);
            };
            return Ok(Some((
                Dependency::Files { path: path.value.clone(), options: Vec::new(), scored_by },
                None,
            )));
        };
        if function_names().all(|known| known != function) {
            return Ok(None);
        }
        let usage = |form: &str| Error::input(format!("expected {function}({form})"));
        let (unnamed, named) = split(&function, arguments)?;
        if function == CROSS_VALIDATE {
            let form = "table, target => 'column', …), where the table is a name, a 'path' or a (query";
            let [table] = unnamed[..] else { return Err(usage(form)) };
            let (options, is_direct) =
                (Arc::new(ValidationOptions::check(named)?), !matches!(table, Expr::Subquery(_)));
            let table = as_subquery(table)?.ok_or_else(|| usage(form))?;
            return Ok(Some((Dependency::Validate { options, is_direct }, Some(table))));
        }
        let named = Vec::from_iter(named.into_iter().map(|(name, values)| (name, values.join(","))));
        let known = |names: &[&str]| match named.iter().find(|(name, _)| !names.contains(&name.as_str())) {
            Some((name, _)) => Err(Error::input(format!(
                "{function} has no option `{name}`{}",
                suggestion(name, names.iter().copied())
            ))),
            None => Ok(()),
        };
        let first = unnamed.first().and_then(|first| constant(first));
        if READERS.contains(&function.as_str()) {
            known(ReadOptions::NAMES)?;
            if let ("read_parquet", [(option, _), ..]) = (function.as_str(), named.as_slice()) {
                return Err(Error::input(format!(
                    "`{option}` is for text files, and read_parquet has no options"
                )));
            }
            let path =
                first.filter(|_| unnamed.len() == 1).ok_or_else(|| usage("'path', option => value, …"))?;
            return Ok(Some((Dependency::Files { path, options: named, scored_by }, None)));
        }
        if let Some((_, info)) = Info::ALL
            .iter()
            .find(|(name, _)| *name == function)
            .filter(|(name, _)| unnamed.len() == 1 || *name != "evaluate")
        {
            known(&[])?;
            return Ok(Some((
                Dependency::Info(*info, first.filter(|_| unnamed.len() == 1).ok_or_else(|| usage("model"))?),
                None,
            )));
        }
        let read_options = |names: &[&str]| {
            known(names)?;
            let mut options = ScoreOptions::default();
            named.iter().try_for_each(|(name, value)| options.set(name, value)).map(|()| options)
        };
        if function == FORECAST {
            let model =
                first.filter(|_| unnamed.len() == 1).ok_or_else(|| usage("model, horizon => steps"))?;
            return Ok(Some((Dependency::Forecast(model, read_options(FORECAST_OPTIONS)?), None)));
        }
        let form = "model, table), where the table is a name, a 'path' or a (query";
        let relation = RELATIONS.iter().find(|relation| relation.name == function);
        let (Some(relation), Some(model), [_, table]) = (relation, first, unnamed.as_slice()) else {
            return Err(usage(form));
        };
        let options = read_options(relation.options)?;
        let is_direct = !matches!(table, Expr::Subquery(_));
        Ok(Some((
            Dependency::Score { relation, model, options, is_direct },
            Some(as_subquery(table)?.ok_or_else(|| usage(form))?),
        )))
    }
}

impl VisitorMut for Dependencies {
    type Break = Error;

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<Error> {
        let mut feeds = self.enclosing.last().copied().flatten();
        if let TableFactor::Table { name, args, .. } = factor {
            match self.find(name, args.as_ref().map(|args| args.args.as_slice())) {
                Err(error) => return ControlFlow::Break(error),
                Ok(None) => {}
                Ok(Some((dependency, table))) => {
                    feeds = table.is_some().then_some(self.list.len());
                    let position = Expr::value(Value::Number(self.list.len().to_string(), false));
                    let arguments = [position]
                        .into_iter()
                        .chain(table)
                        .map(|argument| FunctionArg::Unnamed(FunctionArgExpr::Expr(argument)));
                    *name = Ident::new(MARKER).into();
                    *args = Some(TableFunctionArgs { args: arguments.collect(), settings: None });
                    self.list.push(dependency);
                }
            }
        }
        self.enclosing.push(feeds);
        ControlFlow::Continue(())
    }

    /// Calls in their right place have become markers or subqueries by now.
    fn pre_visit_expr(&mut self, expression: &mut Expr) -> ControlFlow<Error> {
        let Expr::Function(call) = expression else { return ControlFlow::Continue(()) };
        let name = call.name.to_string().to_lowercase();
        let arguments = match function_names().find(|known| *known == name) {
            None => return ControlFlow::Continue(()),
            Some(_) if RELATIONS.iter().any(|relation| relation.name == name) => "model, table",
            Some(_) if READERS.contains(&name.as_str()) => "'path'",
            Some(CROSS_VALIDATE) => "table, target => 'column'",
            Some(_) => "model",
        };
        let advice =
            format!("`{name}` gives a table, so it goes after FROM: SELECT * FROM {name}({arguments})");
        ControlFlow::Break(Error::input(advice).with_condition(Condition::UnknownFunction))
    }

    fn post_visit_table_factor(&mut self, _: &mut TableFactor) -> ControlFlow<Error> {
        self.enclosing.pop();
        ControlFlow::Continue(())
    }
}

/// Each name with its value, or with the items of its list.
type Named = Vec<(String, Vec<String>)>;

fn split<'a>(function: &str, arguments: &'a [FunctionArg]) -> Result<(Vec<&'a Expr>, Named)> {
    let (mut unnamed, mut named) = (Vec::new(), Vec::new());
    for argument in arguments {
        match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => unnamed.push(value),
            FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. } => {
                let items =
                    if let Expr::Array(list) = value { &list.elem[..] } else { std::slice::from_ref(value) };
                let value = items.iter().map(constant).collect::<Option<_>>().ok_or_else(|| {
                    Error::input(format!("the option `{name}` of {function} must be a constant"))
                })?;
                named.push((name.value.to_lowercase(), value));
            }
            _ => return Err(Error::input(format!("{function} cannot take `{argument}`"))),
        }
    }
    Ok((unnamed, named))
}

fn as_subquery(table: &Expr) -> Result<Option<Expr>> {
    let factor = match table {
        Expr::Subquery(_) => return Ok(Some(table.clone())),
        Expr::Nested(inner) => return as_subquery(inner),
        Expr::Identifier(name) => table_factor(name.clone().into(), None),
        Expr::CompoundIdentifier(parts) => table_factor(parts.clone().into(), None),
        Expr::Function(call) => match &call.args {
            FunctionArguments::List(list) => table_factor(call.name.clone(), Some(list.args.clone())),
            _ => return Ok(None),
        },
        other => match constant(other) {
            Some(path) => table_factor(Ident::with_quote('\'', path).into(), None),
            None => return Ok(None),
        },
    };
    Ok(Some(Expr::Subquery(select_from(factor)?)))
}

/// What a statement would read and write, as far as its text says.
#[derive(Debug, Default)]
pub(crate) struct Footprint {
    pub(crate) reads: Vec<String>,
    pub(crate) writes: Vec<String>,
    /// The model that it trains, or else the first that it reads.
    pub(super) model: Option<String>,
}

impl Statement {
    /// Also checks the arguments of the statement's relations, without touching any file.
    pub(crate) fn footprint(&self) -> Result<Footprint> {
        let of_model = |model: &String| vec![format!("model {model}")];
        let mut footprint = Footprint::default();
        let (sql, writes) = match &self.kind {
            Kind::CreateModel { model, query, options, .. } => {
                footprint.model = Some(model.clone());
                footprint.reads.extend(options.hyperparameters.iter().map(ToString::to_string));
                (Some(query.clone()), of_model(model))
            }
            Kind::Promote { model, gate } => {
                (gate.as_ref().map(|gate| gate.query(model)).transpose()?, of_model(model))
            }
            Kind::DropModel { model, .. } | Kind::RollBack { model } | Kind::Prune { model, .. } => {
                (None, of_model(model))
            }
            Kind::Copy { query, output, .. } => (Some(query.clone()), vec![output.location().to_string()]),
            Kind::Assert { query, .. } | Kind::Other(query) => (Some(query.clone()), Vec::new()),
            Kind::ShowModels | Kind::Set { .. } => (None, Vec::new()),
        };
        for dependency in
            sql.map(|mut sql| Dependencies::extract(&mut sql)).transpose()?.unwrap_or_default().list
        {
            let read = match dependency {
                Dependency::Files { path, .. } => crate::storage::Location::parse(&path)?.to_string(),
                Dependency::Validate { options, .. } => match &options.training.hyperparameters {
                    Some(file) => file.to_string(),
                    None => continue,
                },
                Dependency::Score { model, .. }
                | Dependency::Info(_, model)
                | Dependency::Forecast(model, _) => {
                    footprint.model.get_or_insert_with(|| model.clone());
                    format!("model {model}")
                }
            };
            if !footprint.reads.contains(&read) {
                footprint.reads.push(read);
            }
        }
        Ok(Footprint { writes, ..footprint })
    }
}
