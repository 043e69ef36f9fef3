//! `train`, `predict`, `forecast`, `evaluate`, `validate`, `models` and `sql`, each as the SQL that it stands for.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::Int64Type;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::sql::sqlparser::tokenizer::Token;
use futures::TryStreamExt;

use super::arguments::{
    FitArgs, ForecastArgs, ModelsCommand, PredictArgs, ScoreArgs, ShownArgs, SqlArgs, TrainArgs, ValidateArgs,
};
use super::print::{Format, print};
use crate::sql::{Reply, Script, parse_script};
use crate::storage::Location;
use crate::{Error, Result, Session};

/// A session, and how its results are printed.
#[derive(Clone, Copy)]
pub(super) struct Console<'a> {
    pub(super) session: &'a Session,
    pub(super) format: Format,
}

/// A placeholder's name, and the tokens that take its place.
type Binding = (&'static str, Vec<Token>);

fn text(value: &str) -> Vec<Token> {
    vec![Token::SingleQuotedString(value.to_string())]
}

/// `, name = ['value', …]` for each option that has values, with `operator` for the `=`.
fn options(operator: &Token, options: &[(&str, Vec<String>)]) -> Vec<Token> {
    let option = |(name, values): &(&str, Vec<String>)| {
        let list = values.iter().map(|value| text(value)).collect::<Vec<_>>().join(&Token::Comma);
        [
            vec![Token::Comma, Token::make_word(name, None), operator.clone(), Token::LBracket],
            list,
            vec![Token::RBracket],
        ]
        .concat()
    };
    options.iter().filter(|(_, values)| !values.is_empty()).flat_map(option).collect()
}

impl FitArgs {
    /// The options are spelt with `operator`, and the command's `own` come last.
    fn bindings(self, operator: &Token, own: &[(&str, Vec<String>)]) -> Vec<Binding> {
        let named = [
            ("features", self.features),
            ("exclude", self.exclude),
            ("transform", Vec::from_iter(self.transform)),
            ("group", Vec::from_iter(self.group)),
            ("task", Vec::from_iter(self.task)),
            ("exposure", Vec::from_iter(self.exposure)),
            ("weight", Vec::from_iter(self.weight)),
            ("noise", Vec::from_iter(self.noise)),
            ("time", Vec::from_iter(self.time)),
            ("series", self.series),
            ("step", Vec::from_iter(self.step)),
            ("seasons", self.seasons),
            ("horizon", Vec::from_iter(self.horizon)),
            ("time_zone", Vec::from_iter(self.time_zone)),
            ("method", Vec::from_iter(self.method)),
            ("kernel", Vec::from_iter(self.kernel)),
            ("experts", Vec::from_iter(self.experts)),
            ("expert_rows", Vec::from_iter(self.expert_rows)),
            ("tree", Vec::from_iter(self.tree)),
            ("seed", Vec::from_iter(self.seed)),
            ("hyperparameters", Vec::from_iter(self.hyperparameters)),
            ("max_iterations", Vec::from_iter(self.max_iterations)),
        ];
        let all = [options(operator, &named), options(operator, own)].concat();
        vec![("target", text(&self.target)), ("options", all), ("data", text(&self.data))]
    }
}

impl ScoreArgs {
    fn bindings(self) -> Vec<Binding> {
        let named = [("level", vec![self.level]), ("combine", Vec::from_iter(self.combine))];
        vec![
            ("model", text(&self.model)),
            ("data", text(&self.data)),
            ("options", options(&Token::RArrow, &named)),
        ]
    }
}

impl ShownArgs {
    fn bindings(&self) -> [Binding; 2] {
        let switch = |is_on: bool| Vec::from_iter(is_on.then(|| "true".into()));
        let named = [("latent", switch(self.latent)), ("components", switch(self.components))];
        [
            ("shown", options(&Token::RArrow, &named)),
            ("output", text(self.output.as_deref().unwrap_or_default())),
        ]
    }
}

impl Console<'_> {
    async fn execute(self, sql: &'static str, bindings: &[Binding]) -> Result<Reply> {
        let bound = Script::new(sql)?
            .bind(|name| bindings.iter().find(|binding| binding.0 == name).map(|binding| binding.1.clone()));
        self.session.execute(bound.statements()?.swap_remove(0)).await
    }

    async fn collect(self, sql: &'static str, bindings: &[Binding]) -> Result<RecordBatch> {
        match self.execute(sql, bindings).await? {
            Reply::Rows(rows) => Ok(concat_batches(&rows.schema(), &rows.try_collect::<Vec<_>>().await?)?),
            Reply::Done(_) => Err(Error::failed("the statement gave no rows")),
        }
    }

    /// Prints a reply's rows, and returns how many it had or wrote.
    pub(super) async fn show(self, reply: Reply) -> Result<Option<u64>> {
        let writing = self.session.settings().writing.clone();
        match reply {
            Reply::Rows(rows) => print(rows, self.format, &writing).await.map(Some),
            Reply::Done(rows) => Ok(rows),
        }
    }

    async fn run(self, sql: &'static str, bindings: &[Binding]) -> Result<()> {
        self.show(self.execute(sql, bindings).await?).await.map(drop)
    }

    pub(super) async fn train(self, given: TrainArgs) -> Result<()> {
        let own = [
            ("warm_start", Vec::from_iter(given.warm_start.then(|| "true".into()))),
            ("promote", Vec::from_iter(given.no_promote.then(|| "false".into()))),
        ];
        let bindings = [given.fit.bindings(&Token::Eq, &own), vec![("model", text(&given.model))]].concat();
        self.run(
            "CREATE OR REPLACE MODEL $model OPTIONS (target = $target $options) AS SELECT * FROM $data",
            &bindings,
        )
        .await?;
        // The model is stored, so its summary must not depend on a cluster that may be gone by now.
        self.show(self.session.summary(&format!("{}@latest", given.model)).await?.into()).await.map(drop)
    }

    pub(super) async fn predict(self, given: PredictArgs) -> Result<()> {
        let sql = match given.shown.output {
            None => "SELECT * FROM $relation($model, $data $options $shown $class)",
            Some(_) => "COPY (SELECT * FROM $relation($model, $data $options $shown $class)) TO $output",
        };
        let own = [
            (
                "relation",
                vec![Token::make_word(if given.explain { "explain_predict" } else { "predict" }, None)],
            ),
            ("class", options(&Token::RArrow, &[("class", Vec::from_iter(given.class))])),
        ];
        self.run(sql, &[&given.score.bindings()[..], &given.shown.bindings(), &own].concat()).await
    }

    pub(super) async fn validate(self, given: ValidateArgs) -> Result<()> {
        let bindings = given.fit.bindings(&Token::RArrow, &[("folds", Vec::from_iter(given.folds))]);
        self.run("SELECT * FROM cross_validate($data, target => $target $options)", &bindings).await
    }

    pub(super) async fn forecast(self, given: ForecastArgs) -> Result<()> {
        let sql = match given.shown.output {
            None => "SELECT * FROM forecast($model $options $shown)",
            Some(_) => "COPY (SELECT * FROM forecast($model $options $shown)) TO $output",
        };
        let named = [("horizon", Vec::from_iter(given.horizon)), ("level", vec![given.level])];
        let bindings = [("model", text(&given.model)), ("options", options(&Token::RArrow, &named))];
        self.run(sql, &[bindings, given.shown.bindings()].concat()).await
    }

    pub(super) async fn evaluate(self, given: ScoreArgs) -> Result<()> {
        let data = given.data.clone();
        let metrics =
            self.collect("SELECT * FROM evaluate($model, $data $options)", &given.bindings()).await?;
        if metrics["rows"].as_primitive::<Int64Type>().value(0) == 0 {
            return Err(Error::input(format!(
                "{data} is empty, or has no row with a target, so there is nothing to evaluate"
            )));
        }
        self.show(metrics.into()).await.map(drop)
    }

    pub(super) async fn models(self, command: ModelsCommand) -> Result<()> {
        let named = |model: &str| [("model", text(model))];
        match command {
            ModelsCommand::List { model: None } => self.run("SHOW MODELS", &[]).await,
            ModelsCommand::List { model: Some(model) } => {
                self.run("SELECT * FROM model_versions($model)", &named(&model)).await
            }
            ModelsCommand::Promote { model } => self.run("PROMOTE MODEL $model", &named(&model)).await,
            ModelsCommand::Drop { model } => self.run("DROP MODEL $model", &named(&model)).await,
            ModelsCommand::Rollback { model } => self.run("ROLLBACK MODEL $model", &named(&model)).await,
            ModelsCommand::Show { model } if matches!(self.format, Format::Table) => {
                let row = self
                    .collect("SELECT * EXCLUDE (length_scales) FROM model_info($model)", &named(&model))
                    .await?;
                self.show(transposed(&row)?.into()).await?;
                self.run("SELECT * FROM feature_info($model)", &named(&model)).await
            }
            ModelsCommand::Show { model } => {
                self.run("SELECT * FROM model_info($model)", &named(&model)).await
            }
            ModelsCommand::Report { model, data, output } => {
                crate::report::write(self.session, &model, data.as_deref(), &output).await
            }
            ModelsCommand::Prune { model, keep } => {
                let mut models = Vec::from_iter(model);
                if models.is_empty() {
                    models = self.session.warehouse.names_with_files().await?;
                    self.session.engine.prune_scratch(&self.session.warehouse.location).await?;
                }
                for model in models {
                    let bindings =
                        [("model", text(&model)), ("keep", text(&keep.unwrap_or(usize::MAX).to_string()))];
                    self.run("PRUNE MODEL $model KEEP $keep", &bindings).await?;
                }
                Ok(())
            }
        }
    }

    pub(super) async fn read_sql(self, path: &str) -> Result<String> {
        let file = Location::parse(path)?;
        let bytes = file.read(self.session.engine.runtime()).await?;
        match encoding_rs::UTF_8.decode(&bytes) {
            (text, _, false) => Ok(text.into_owned()),
            _ => Err(Error::input(format!("{file} is not UTF-8 text; save it as UTF-8"))),
        }
    }

    pub(super) async fn sql(self, given: SqlArgs) -> Result<()> {
        let statements = match (given.command, given.file) {
            (Some(sql), _) => parse_script(&sql)?,
            (_, Some(file)) => {
                Script::new(&self.read_sql(&file).await?)?.with_declared_parameters()?.statements()?
            }
            (None, None) => parse_script(&std::io::read_to_string(std::io::stdin())?)?,
        };
        for statement in statements {
            self.show(self.session.execute(statement).await?).await?;
        }
        Ok(())
    }
}

/// One wide row as a list of its values.
fn transposed(row: &RecordBatch) -> Result<RecordBatch> {
    let (mut names, mut values) = (Vec::new(), Vec::new());
    for (field, column) in
        row.schema().fields().iter().zip(row.columns()).filter(|(_, column)| column.is_valid(0))
    {
        names.push(field.name().clone());
        values.push(array_value_to_string(column, 0)?);
    }
    let column = |values: Vec<String>| Arc::new(StringArray::from(values)) as ArrayRef;
    Ok(RecordBatch::try_from_iter([("property", column(names)), ("value", column(values))])?)
}
