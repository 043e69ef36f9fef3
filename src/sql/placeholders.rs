//! The types that placeholders take from the places where they stand.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Cast, Expr, LogicalPlan, TryCast};
use datafusion::optimizer::Analyzer;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;

use crate::Result;

/// The planner types a placeholder beside an operator. Any other is like a NULL, which coercion casts to what its
/// place needs.
pub(super) fn types(plan: LogicalPlan, options: &ConfigOptions) -> Result<HashMap<String, DataType>> {
    let coercion = Analyzer::with_rules(vec![Arc::new(TypeCoercion::new())]);
    let plan = coercion.execute_and_check(plan.clone(), options, |_, _| {}).unwrap_or(plan);
    let mut types = HashMap::<String, DataType>::new();
    let mut note = |placeholder: &Expr, cast_to: Option<&DataType>| {
        let Expr::Placeholder(placeholder) = placeholder else { return };
        let own = placeholder.field.as_ref().map(|field| field.data_type()).filter(|kind| !kind.is_null());
        // Of two uses that disagree, text loses nothing.
        if let Some(kind) = own.or(cast_to).filter(|kind| !kind.is_null())
            && (kind.is_string() || !types.contains_key(&placeholder.id))
        {
            types.insert(placeholder.id.clone(), kind.clone());
        }
    };
    plan.apply_with_subqueries(|node| {
        node.apply_expressions(|expression| {
            expression.apply(|part| {
                match part {
                    Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field }) => {
                        note(expr, Some(field.data_type()))
                    }
                    other => note(other, None),
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })
    })?;
    Ok(types)
}
