//! The named arguments of the scoring relations.

use dgp_math::Rule;

use crate::files::parse_switch;
use crate::{Error, Result};

const LONGEST_HORIZON: usize = 100_000;

#[derive(Clone, Debug, Default)]
pub(crate) struct ScoreOptions {
    pub(super) level: Option<f64>,
    pub(super) combine: Option<Rule>,
    pub(super) latent: bool,
    pub(super) p_value: bool,
    pub(super) components: bool,
    pub(super) horizon: Option<usize>,
    pub(super) prefix: Option<String>,
    pub(super) class: Option<String>,
    /// If not given, the session's setting.
    pub(crate) strict: Option<bool>,
}

impl ScoreOptions {
    /// `name` is one of the relation's options.
    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let invalid = |expected: &str| Error::input(format!("{name} must be {expected}, not `{value}`"));
        match name {
            "level" => {
                let level = value.parse().ok().filter(|level| 0.0 < *level && *level < 1.0);
                self.level = Some(level.ok_or_else(|| invalid("between 0 and 1, such as 0.95"))?);
            }
            "combine" => {
                let rule = value.parse().ok().filter(|rule| *rule != Rule::Local);
                self.combine = Some(rule.ok_or_else(|| invalid("poe, gpoe, bcm or rbcm"))?);
            }
            "latent" => self.latent = value.to_lowercase().parse().map_err(|_| invalid("true or false"))?,
            "p_value" => self.p_value = parse_switch(value).map_err(|_| invalid("true or false"))?,
            "components" => self.components = parse_switch(value).map_err(|_| invalid("true or false"))?,
            "horizon" => {
                let steps = value.trim().parse().ok().filter(|steps| (1..=LONGEST_HORIZON).contains(steps));
                self.horizon = Some(
                    steps.ok_or_else(|| invalid(&format!("a whole number from 1 to {LONGEST_HORIZON}")))?,
                );
            }
            "strict" => self.strict = Some(parse_switch(value).map_err(|_| invalid("true or false"))?),
            "class" => self.class = Some(value.to_string()),
            _ => self.prefix = Some(value.to_string()),
        }
        Ok(())
    }
}
