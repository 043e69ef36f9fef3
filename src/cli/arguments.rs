//! Every command and flag. Help, completions and the man page all come from here.

use std::path::PathBuf;

use clap::builder::{BoolishValueParser, PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};

use super::cluster::{ExecutorArgs, SchedulerArgs};
use super::logging::LogFormat;
use super::print::Format;
use crate::engine::{EngineOptions, TlsFiles};
use crate::files::{ReadOptions, WriteOptions};
use crate::{SessionOptions, methods};

const EVERYWHERE: &str = "Everywhere";

/// Gaussian process regression on tables of any size, with honest error bars
#[derive(Parser)]
#[command(name = "dgp", version, max_term_width = 110)]
#[command(
    after_help = "DATA is a file, folder, glob or URL, or - for standard input. MODEL is a name in the warehouse, or a path or URL with a slash; \
                        MODEL@3 is one version.\n\nExit codes: 0 done, 1 the work failed, 2 bad usage or input, 3 an ASSERT failed."
)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub(super) command: Command,
    #[command(flatten)]
    pub(super) global: Global,
}

#[derive(Args)]
pub(super) struct Global {
    /// Run on the cluster at df://HOST:PORT instead of in this process
    #[arg(long, global = true, env = "DGP_SCHEDULER", help_heading = EVERYWHERE, value_name = "URL", hide_env_values = true)]
    scheduler: Option<String>,

    /// Worker threads [default: one a core]
    #[arg(long, global = true, env = "DGP_THREADS", help_heading = EVERYWHERE, value_name = "N")]
    threads: Option<usize>,

    /// Memory to stay within, such as 1GB [default: most of the machine's]
    #[arg(long, global = true, env = "DGP_MEMORY_LIMIT", help_heading = EVERYWHERE, value_name = "SIZE", value_parser = parse_size)]
    memory_limit: Option<usize>,

    /// The folder or URL of the models known by name [default: ./models]
    #[arg(long, global = true, env = "DGP_WAREHOUSE", help_heading = EVERYWHERE, value_name = "URL", hide_env_values = true)]
    warehouse: Option<String>,

    /// How results are printed; json is one object a line
    #[arg(long, global = true, env = "DGP_FORMAT", help_heading = EVERYWHERE, default_value = "table")]
    pub(super) format: Format,

    /// Print no progress or notes, only warnings and errors
    #[arg(long, short, global = true, env = "DGP_QUIET", help_heading = EVERYWHERE, value_parser = BoolishValueParser::new())]
    pub(super) quiet: bool,

    /// How notes, warnings and errors are written to standard error
    #[arg(long, global = true, env = "DGP_LOG_FORMAT", help_heading = EVERYWHERE, default_value = "text", value_name = "FORMAT")]
    pub(super) log_format: LogFormat,

    /// This process's certificate: for a cluster's mutual TLS, and for the clients of `dgp serve`
    #[arg(long, global = true, env = "DGP_TLS_CERT", help_heading = EVERYWHERE, value_name = "PEM", requires = "tls_key")]
    pub(super) tls_cert: Option<PathBuf>,

    /// The certificate's private key
    #[arg(long, global = true, env = "DGP_TLS_KEY", help_heading = EVERYWHERE, value_name = "PEM", requires = "tls_cert")]
    pub(super) tls_key: Option<PathBuf>,

    /// The authority that signed every certificate of the cluster
    #[arg(long, global = true, env = "DGP_TLS_CA", help_heading = EVERYWHERE, value_name = "PEM", requires = "tls_cert")]
    tls_ca: Option<PathBuf>,

    /// Fail, instead of warning, when a scored table has new categories, new NULLs or another time zone or unit
    #[arg(long, global = true, env = "DGP_STRICT", help_heading = EVERYWHERE, value_parser = BoolishValueParser::new())]
    strict: bool,

    #[command(flatten)]
    reading: ReadOptions,
    #[command(flatten)]
    writing: WriteOptions,
}

impl Global {
    pub(super) fn session_options(&self) -> SessionOptions {
        let files = self.tls_cert.clone().zip(self.tls_key.clone()).zip(self.tls_ca.clone());
        let engine = EngineOptions {
            scheduler: self.scheduler.clone().filter(|url| !url.is_empty()),
            threads: self.threads,
            memory_limit: self.memory_limit,
            tls: files.map(|((cert, key), ca)| TlsFiles { cert, key, ca }),
        };
        SessionOptions {
            engine,
            warehouse: self.warehouse.clone(),
            reading: self.reading.clone(),
            writing: self.writing.clone(),
            strict: self.strict,
        }
    }
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Train a model, or a new version of one
    Train(Box<TrainArgs>),
    /// Add to each row a prediction with its interval, or a class with its probability
    Predict(PredictArgs),
    /// Give the next rows of each series, from a model that was trained with --time
    Forecast(ForecastArgs),
    /// Measure a model's error and coverage on rows whose target is known
    Evaluate(ScoreArgs),
    /// Measure how a model would do on new rows, by cross-validation, and store none
    Validate(Box<ValidateArgs>),
    /// Run SQL, or open a shell
    Sql(SqlArgs),
    /// Run a SQL pipeline with parameters, and keep a record of the run
    Run(RunArgs),
    /// List, inspect, promote and prune models
    #[command(subcommand)]
    Models(ModelsCommand),
    /// Answer PostgreSQL clients, such as psql, notebooks and BI tools
    Serve(ServeArgs),
    /// Start a cluster's scheduler
    Scheduler(SchedulerArgs),
    /// Start one of a cluster's executors
    Executor(ExecutorArgs),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man,
}

#[derive(Args)]
pub(super) struct TrainArgs {
    #[command(flatten)]
    pub(super) fit: FitArgs,
    /// The model to make, or to add a version to
    #[arg(long, display_order = 0)]
    pub(super) model: String,
    /// Keep the current version's choices and start from its hyperparameters, if there is one
    #[arg(long)]
    pub(super) warm_start: bool,
    /// Add the version without making it current
    #[arg(long)]
    pub(super) no_promote: bool,
}

#[derive(Args)]
pub(super) struct ValidateArgs {
    /// How many models to train, each without some random rows, some groups, or with --time the latest rows [default: 5]
    #[arg(long, value_name = "K", allow_hyphen_values = true)]
    pub(super) folds: Option<String>,
    #[command(flatten)]
    pub(super) fit: FitArgs,
}

// Values are checked with those of SQL's `OPTIONS`, so most are plain text here.
#[derive(Args)]
pub(super) struct FitArgs {
    /// The training rows
    pub(super) data: String,
    /// The column to predict
    #[arg(long, value_name = "COLUMN")]
    pub(super) target: String,
    /// The columns to predict from [default: all the others]
    #[arg(long, value_name = "A,B")]
    pub(super) features: Vec<String>,
    /// Columns to leave out
    #[arg(long, value_name = "A,B")]
    pub(super) exclude: Vec<String>,
    /// auto, none, sqrt or log; predictions are always in the target's units [default: auto for local, else none]
    #[arg(long)]
    pub(super) transform: Option<String>,
    /// A column, such as a patient, whose rows are held out together; it is no feature
    #[arg(long, value_name = "COLUMN")]
    pub(super) group: Option<String>,
    /// regression, classification or count [default: classification for text and booleans, else regression]
    #[arg(long)]
    pub(super) task: Option<String>,
    /// For counts, the column that they are proportional to, such as the years at risk
    #[arg(long, value_name = "COLUMN")]
    pub(super) exposure: Option<String>,
    /// The column that says for how many rows each one counts; it is no feature
    #[arg(long, value_name = "COLUMN")]
    pub(super) weight: Option<String>,
    /// The column with each target's error of measurement, as a standard deviation; it is no feature
    #[arg(long, value_name = "COLUMN")]
    pub(super) noise: Option<String>,
    /// The column of dates, times or counts by which to forecast
    #[arg(long, value_name = "COLUMN")]
    pub(super) time: Option<String>,
    /// The columns that tell one series from another [default: the table is one series]
    #[arg(long, value_name = "A,B")]
    pub(super) series: Vec<String>,
    /// From one time to the next, such as '15 minutes', 'business day' or month [default: found from the times]
    #[arg(long, value_name = "LENGTH")]
    pub(super) step: Option<String>,
    /// none, or up to three of day, week, year and a number of steps [default: found from the times]
    #[arg(long, value_name = "A,B")]
    pub(super) seasons: Vec<String>,
    /// How many steps ahead the backtests look [default: by the step]
    #[arg(long, value_name = "STEPS")]
    pub(super) horizon: Option<String>,
    /// Whose wall clock the seasons follow, such as Europe/Paris [default: the time column's]
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    pub(super) time_zone: Option<String>,
    /// [default: local]
    #[arg(long, ignore_case = true, value_parser = method_names())]
    pub(super) method: Option<String>,
    /// auto, se, matern12, matern32 or matern52 [default: auto for local, else se]
    #[arg(long)]
    pub(super) kernel: Option<String>,
    /// The number of experts
    #[arg(long, value_name = "M")]
    pub(super) experts: Option<String>,
    /// Rows an expert; for sod the subset, and for fitc the inducing inputs [default: local 1024, sod 2048, else 512]
    #[arg(long, value_name = "N")]
    pub(super) expert_rows: Option<String>,
    /// The fan-out of each level of sums, such as 16,16,16, or auto [default: one level]
    #[arg(long)]
    pub(super) tree: Option<String>,
    /// Decides every random choice [default: 0]
    #[arg(long, allow_hyphen_values = true, value_name = "S")]
    pub(super) seed: Option<String>,
    /// A JSON file of hyperparameters to start from
    #[arg(long, value_name = "FILE")]
    pub(super) hyperparameters: Option<String>,
    /// The most optimiser steps; 0 keeps the starting hyperparameters [default: 100]
    #[arg(long, value_name = "K")]
    pub(super) max_iterations: Option<String>,
}

#[derive(Args)]
pub(super) struct ScoreArgs {
    /// The rows to score
    pub(super) data: String,
    /// The model to score with
    #[arg(long)]
    pub(super) model: String,
    /// The fraction of rows that the interval should cover
    #[arg(long, default_value = "0.95", allow_hyphen_values = true)]
    pub(super) level: String,
    /// Combine the experts by another of the paper's rules
    #[arg(long, value_parser = ["poe", "gpoe", "bcm", "rbcm"], value_name = "RULE")]
    pub(super) combine: Option<String>,
}

#[derive(Args)]
pub(super) struct PredictArgs {
    #[command(flatten)]
    pub(super) score: ScoreArgs,
    #[command(flatten)]
    pub(super) shown: ShownArgs,
    /// Add a baseline and each feature's contribution, which add up to the prediction
    #[arg(long, conflicts_with_all = ["latent", "components"])]
    pub(super) explain: bool,
    /// The class whose probability is explained [default: each row's likeliest]
    #[arg(long, requires = "explain", allow_hyphen_values = true)]
    pub(super) class: Option<String>,
}

// What is given of each prediction, and where.
#[derive(Args)]
pub(super) struct ShownArgs {
    /// Write here, in the format of the extension, instead of printing
    #[arg(long, short, value_name = "PATH")]
    pub(super) output: Option<String>,
    /// Describe the underlying function, leaving the noise out of the error bars
    #[arg(long)]
    pub(super) latent: bool,
    /// For a model of series, add the trend, each season and the inputs' part
    #[arg(long)]
    pub(super) components: bool,
}

#[derive(Args)]
pub(super) struct ForecastArgs {
    /// The model to forecast with
    #[arg(long)]
    pub(super) model: String,
    /// How many steps past each series' last row [default: as far as the model's backtests]
    #[arg(long, value_name = "STEPS", allow_hyphen_values = true)]
    pub(super) horizon: Option<String>,
    /// The fraction of rows that the interval should cover
    #[arg(long, default_value = "0.95", allow_hyphen_values = true)]
    pub(super) level: String,
    #[command(flatten)]
    pub(super) shown: ShownArgs,
}

#[derive(Args)]
pub(super) struct SqlArgs {
    /// Statements to run
    #[arg(long, short, value_name = "SQL", conflicts_with = "file", allow_hyphen_values = true)]
    pub(super) command: Option<String>,
    /// A file of statements to run
    #[arg(long, short)]
    pub(super) file: Option<String>,
}

#[derive(Args)]
pub(super) struct RunArgs {
    /// The path or URL of a SQL file
    pub(super) pipeline: String,
    /// A value for $NAME
    #[arg(long = "param", value_name = "NAME=VALUE")]
    pub(super) parameters: Vec<String>,
    /// Check the pipeline and list what it would read and write
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Train even if the query, options and files are unchanged
    #[arg(long)]
    pub(super) force: bool,
}

#[derive(Args)]
#[command(after_help = "Clients log in as `dgp`, with the password in DGP_PASSWORD if it is set.")]
pub(super) struct ServeArgs {
    /// The port to listen on; 0 picks a free one
    #[arg(long, default_value_t = 5432)]
    pub(super) port: u16,

    /// The address to listen on; any but loopback needs DGP_PASSWORD, --tls-cert and --tls-key
    #[arg(long, alias = "bind", value_name = "ADDRESS", default_value = "127.0.0.1")]
    pub(super) host: String,

    /// SQL to run at the start; every connection begins with its tables and views
    #[arg(long, value_name = "FILE")]
    pub(super) init: Option<String>,

    /// A folder or URL that clients may reach, besides the working directory and the warehouse
    #[arg(long, value_name = "PREFIX")]
    pub(super) allow: Vec<String>,

    /// A folder or URL that clients may read, but not write
    #[arg(long, value_name = "PREFIX")]
    pub(super) allow_read: Vec<String>,

    /// Store clients' tables and views in the warehouse, for every connection and across restarts
    #[arg(long)]
    pub(super) keep_tables: bool,

    /// Forbid clients to train, to change models and to write files
    #[arg(long)]
    pub(super) read_only: bool,

    /// The most clients at once
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub(super) max_connections: u16,
}

#[derive(Subcommand)]
pub(super) enum ModelsCommand {
    /// List the warehouse's models, or one model's versions
    List { model: Option<String> },
    /// Show a version's settings, metrics and hyperparameters
    Show { model: String },
    /// Write one self-contained web page about a version: its accuracy, features and training
    Report {
        /// The model, or MODEL@VERSION
        model: String,
        /// Rows with known targets, best not trained on, to measure and plot it on [default: the stored metrics]
        #[arg(long)]
        data: Option<String>,
        /// The page to write or replace
        #[arg(long, short, value_name = "PAGE.html")]
        output: String,
    },
    /// Make MODEL@VERSION current; without a version, the latest
    Promote { model: String },
    /// Go back to the version that was current before
    Rollback { model: String },
    /// Remove a model with all its versions
    Drop { model: String },
    /// Remove old versions, and the files that killed runs left
    Prune {
        /// [default: every model in the warehouse]
        model: Option<String>,
        /// How many of the newest versions to keep, besides the current one [default: all]
        #[arg(long, value_name = "N")]
        keep: Option<usize>,
    },
}

/// Units are powers of 1024, with or without the `i`.
pub(crate) fn parse_size(text: &str) -> Result<usize, String> {
    let text = text.trim().to_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let power = ["", "k", "m", "g", "t"]
        .iter()
        .position(|prefix| *prefix == unit.trim_end_matches('b').trim_end_matches('i'));
    match (number.trim().parse::<f64>(), power) {
        (Ok(number), Some(power)) if number > 0.0 => Ok((number * 1024f64.powi(power as i32)) as usize),
        _ => Err("expected a size such as 512MB or 4GB".into()),
    }
}

fn method_names() -> impl TypedValueParser<Value = String> {
    let names = methods::ALL.iter().map(|method| PossibleValue::new(method.name()).help(method.summary()));
    PossibleValuesParser::new(names).map(|name| name.to_lowercase())
}
