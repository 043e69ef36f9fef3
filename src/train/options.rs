//! Training options, checked.

use dgp_math::Kernel;

use super::given::{GivenOptions, spelt};
use super::series::SeriesOptions;
use super::task::TaskOptions;
use crate::features::{Power, Roles, Task};
use crate::storage::Location;
use crate::{Error, Result};

const MOST_TREE_LEVELS: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Tree {
    /// One level, in which each partition sums its own experts.
    Flat,
    /// The fastest of a few.
    Auto,
    Levels(Vec<usize>),
}

#[derive(Clone, Debug)]
pub(crate) struct TrainOptions {
    pub(crate) given: GivenOptions,
    pub(crate) target: String,
    pub(crate) features: Vec<String>,
    pub(crate) exclude: Vec<String>,
    pub(crate) method: &'static str,
    /// `None` where it is to be chosen, or taken from the starting hyperparameters.
    pub(crate) kernel: Option<Kernel>,
    /// Whether the kernel was given as `auto`.
    pub(crate) choose_kernel: bool,
    pub(crate) experts: Option<u64>,
    pub(crate) expert_rows: Option<u64>,
    pub(crate) tree: Tree,
    pub(crate) seed: i64,
    pub(crate) hyperparameters: Option<Location>,
    pub(crate) max_iterations: u64,
    pub(crate) warm_start: bool,
    pub(crate) promote: bool,
    /// `None` where it is to be chosen.
    pub(crate) transform: Option<Power>,
    pub(crate) group: Option<String>,
    pub(crate) task: TaskOptions,
    pub(crate) series: SeriesOptions,
}

impl TrainOptions {
    /// Checks what holds for every method. `methods` are their names, the default first.
    pub(crate) fn check(given: GivenOptions, methods: &[&'static str]) -> Result<Self> {
        let target = <[String; 1]>::try_from(given.list("target")).ok();
        let [target] = target.ok_or_else(|| {
            Error::input("name the one column to predict, as in OPTIONS (target = 'price')")
        })?;
        let (others, last) = methods.split_at(methods.len() - 1);
        let method = given.read("method", &[others.join(", "), last.concat()].join(" or "), |value| {
            methods.iter().copied().find(|name| name.eq_ignore_ascii_case(value))
        })?;
        let kernel = given.read("kernel", "auto, se, matern12, matern32 or matern52", |value| match value
            .parse()
        {
            Ok(kernel) => Some(Some(kernel)),
            Err(_) => value.eq_ignore_ascii_case("auto").then_some(None),
        })?;
        let tree = given.read("tree", "`auto` or fan-outs such as 16,16,16", |value| {
            let levels: Option<Vec<usize>> =
                value.split(',').map(|level| level.trim().parse().ok().filter(|&level| level > 0)).collect();
            let levels = levels.filter(|levels| levels.len() <= MOST_TREE_LEVELS).map(Tree::Levels);
            levels.or(value.eq_ignore_ascii_case("auto").then_some(Tree::Auto))
        })?;
        let seed = given.read("seed", "a whole number", |value| {
            value.parse().ok().or(value.parse::<u64>().ok().map(u64::cast_signed))
        })?;
        let transform = given.read("transform", "auto, none, sqrt or log", |value| {
            let power = Power::ALL.into_iter().find(|power| power.name().eq_ignore_ascii_case(value));
            (power.is_some() || value.eq_ignore_ascii_case("auto")).then_some(power)
        })?;
        let task = TaskOptions::check(&given, transform.flatten())?;
        let options = Self {
            // Known errors are in the target's own units.
            transform: transform.flatten().or(task.noise.as_ref().map(|_| Power::None)),
            task,
            group: given.column("group")?,
            series: SeriesOptions::check(&given)?,
            target,
            features: given.list("features"),
            exclude: given.list("exclude"),
            method: method.unwrap_or(methods[0]),
            kernel: kernel.flatten(),
            choose_kernel: kernel == Some(None),
            experts: given.count("experts")?,
            expert_rows: given.count("expert_rows")?,
            tree: tree.unwrap_or(Tree::Flat),
            seed: seed.unwrap_or(0),
            hyperparameters: given
                .list("hyperparameters")
                .first()
                .map(|path| Location::parse(path))
                .transpose()?,
            max_iterations: given.parsed("max_iterations", "a whole number from 0")?.unwrap_or(100),
            warm_start: given.parsed("warm_start", "true or false")?.unwrap_or(false),
            promote: given.parsed("promote", "true or false")?.unwrap_or(true),
            given,
        };
        options.check_together()?;
        Ok(options)
    }

    fn check_together(&self) -> Result<()> {
        let either = |a: &str, b: &str| {
            Err(Error::input(format!("give either {} or {}, not both", spelt(a), spelt(b))))
        };
        if self.experts.is_some() && self.expert_rows.is_some() {
            return either("experts", "expert_rows");
        }
        if self.warm_start && self.hyperparameters.is_some() {
            return either("warm_start", "hyperparameters");
        }
        if self.group.is_some() && self.hyperparameters.is_some() {
            return either("group", "hyperparameters");
        }
        self.experts.map_or(Ok(()), |experts| self.check_tree(experts))
    }

    pub(crate) fn roles(&self) -> Roles<'_> {
        Roles {
            target: &self.target,
            features: &self.features,
            exclude: &self.exclude,
            aside: [
                ("weight", &self.task.weight),
                ("noise", &self.task.noise),
                ("exposure", &self.task.exposure),
                ("group", &self.group),
            ]
            .map(|(role, name)| (role, name.as_deref())),
            time: self.series.time.as_deref(),
            keys: &self.series.keys,
            may_forecast: self.series.is_possible
                && self.task.given.is_none_or(|task| task == Task::Regression),
        }
    }

    pub(crate) fn check_expert_rows(&self, rows: u64, limit: u64) -> Result<()> {
        if rows <= limit {
            return Ok(());
        }
        Err(Error::input(format!(
            "for `{}`, {} is at most {limit}, not {rows}",
            self.method,
            spelt("expert_rows")
        )))
    }

    /// How many experts the tree has room for, if it was spelt out.
    pub(crate) fn tree_leaves(&self) -> Option<u64> {
        match &self.tree {
            Tree::Levels(levels) => {
                Some(levels.iter().fold(1, |leaves: u64, &fan_out| leaves.saturating_mul(fan_out as u64)))
            }
            _ => None,
        }
    }

    pub(crate) fn check_tree(&self, experts: u64) -> Result<()> {
        match self.tree_leaves().filter(|&leaves| leaves < experts) {
            Some(leaves) => Err(Error::input(format!(
                "the tree {} has room for {leaves} experts, but there are {experts}; widen --tree or add a level",
                self.given.list("tree").join(",")
            ))),
            None => Ok(()),
        }
    }
}
