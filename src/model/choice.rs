//! What training chose for an adapted model. A warm start keeps it.

use serde::{Deserialize, Serialize};

use crate::features::Power;

/// The default is a plain model's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Choice {
    pub(crate) transform: Power,
    /// Whether numbers are warped before the experts see them.
    pub(crate) warped: bool,
    pub(crate) global_part: Role,
}

impl Choice {
    /// How it differs from a plain model.
    pub(crate) fn in_words(self) -> Vec<&'static str> {
        let transform = match self.transform {
            Power::None => None,
            Power::Sqrt => Some("the target's square root"),
            Power::Log => Some("the target's logarithm"),
        };
        let global_part = match self.global_part {
            Role::None => None,
            Role::Half => Some("half a global part"),
            Role::Whole => Some("a global part"),
            Role::Alone => Some("a global part alone"),
        };
        [transform, self.warped.then_some("warped inputs"), global_part].into_iter().flatten().collect()
    }
}

/// What the global part does for the prediction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Role {
    #[default]
    None,
    /// Half of it is taken out, which gives the mean of a model with it and one without.
    Half,
    /// The experts fit what it leaves, and have it as an input too.
    Whole,
    /// The experts add next to nothing.
    Alone,
}

impl Role {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Half => "half",
            Self::Whole => "whole",
            Self::Alone => "alone",
        }
    }

    /// How much of an additive fit is taken out of the target.
    pub(crate) fn share(self) -> f64 {
        match self {
            Self::None => 0.0,
            Self::Half => 0.5,
            Self::Whole | Self::Alone => 1.0,
        }
    }
}
