//! Small questions about tokens and syntax trees.

use std::ops::ControlFlow;

use datafusion::sql::parser as datafusion_ast;
use datafusion::sql::sqlparser::ast::{self, Expr, UnaryOperator, Value, VisitMut, VisitorMut};
use datafusion::sql::sqlparser::tokenizer::Token;

use crate::{Error, ErrorKind};

/// Parentheses within parentheses.
pub(super) const MOST_NESTING: usize = 64;

pub(super) fn syntax(message: impl ToString) -> Error {
    Error::new(ErrorKind::Syntax, message.to_string())
}

pub(crate) fn is_word(token: &Token, expected: &str) -> bool {
    matches!(token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(expected))
}

pub(super) type Sql = datafusion_ast::Statement;

pub(super) fn is_query(sql: &Sql) -> bool {
    matches!(sql, Sql::Statement(inner) if matches!(**inner, ast::Statement::Query(_)))
}

/// Visits the part of a statement that can hold expressions and relations.
pub(super) fn visit<V: VisitorMut>(sql: &mut Sql, visitor: &mut V) -> ControlFlow<V::Break> {
    match sql {
        Sql::Statement(statement) => statement.visit(visitor),
        Sql::Explain(explain) => visit(&mut explain.statement, visitor),
        _ => ControlFlow::Continue(()),
    }
}

/// A name or a literal, as text.
pub(super) fn constant(expression: &Expr) -> Option<String> {
    match expression {
        Expr::Identifier(name) => Some(name.value.clone()),
        Expr::Value(value) => match &value.value {
            Value::Number(..) | Value::Boolean(_) => Some(value.to_string()),
            other => other.clone().into_string(),
        },
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => Some(format!("-{}", constant(expr)?)),
        Expr::Nested(inner) | Expr::Cast { expr: inner, .. } => constant(inner),
        Expr::Array(array) => Some(array.elem.iter().map(constant).collect::<Option<Vec<_>>>()?.join(",")),
        _ => None,
    }
}
