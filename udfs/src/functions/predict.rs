//! `gp_predict`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::Rule;
use dgp_math::internal::{Blend, Block, Sums};

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};
use crate::cache::posterior;

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "Sums, for each row of a block, what each expert adds to the rule. Group by the block.",
    syntax_example = "gp_predict(expert, block, kernel, rule)",
    argument(name = "expert", description = "From `gp_pack` or `gp_pack_nearest`."),
    argument(name = "block", description = "From `gp_block`."),
    argument(name = "kernel", description = "From `gp_kernel`."),
    argument(
        name = "rule",
        description = "`poe`, `gpoe`, `bcm`, `rbcm` or `local`. A JSON object in its place is `local` with the constants of a model's `blend`."
    )
)]
#[derive(Default)]
pub(super) struct Predict;

impl Aggregate for Predict {
    const NAME: &str = "gp_predict";
    const ARGUMENTS: &[Kind] = &[Kind::Packed, Kind::Packed, Kind::Packed, Kind::Text];
    type State = Sums;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, sums: &mut Sums, row: &Row) -> Outcome {
        let (parts, block, theta) = (row.parts(0)?, Block::from_bytes(row.packed(1))?, row.kernel(2)?);
        let (rule, blend) = rule_and_blend(row.text(3))?;
        for part in &parts {
            let predictions = posterior(row, part, &theta, rule == Rule::Local)?.predict_for(
                &blend,
                &block.x,
                block.ids.len(),
            )?;
            let terms = match rule {
                Rule::Local => blend.terms(&theta, &predictions, &block.weights, parts.len()),
                _ => rule.terms(&theta, &predictions, &block.weights, parts.len()),
            };
            sums.add(&block.ids, &terms)?;
        }
        Ok(())
    }
}

fn rule_and_blend(text: &str) -> Outcome<(Rule, Blend)> {
    if !text.starts_with('{') {
        return Ok((text.parse()?, Blend::PLAIN));
    }
    let blend = serde_json::from_str(text).map_err(|error| {
        dgp_math::Error::Invalid(format!("the rule is not the constants of a blend: {error}"))
    })?;
    Ok((Rule::Local, blend))
}
