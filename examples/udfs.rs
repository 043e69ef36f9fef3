//! A distributed GP in a plain DataFusion context, with only `dgp-udfs`: `cargo run --example udfs`.

use datafusion::error::Result;
use datafusion::prelude::SessionContext;

/// Splits 600 points of a sine wave into four experts, one row each.
const EXPERTS: &str = "
    CREATE TABLE experts AS
    SELECT gp_pack(gp_point(x), y) AS expert
    FROM (SELECT value / 100.0 AS x, sin(value / 100.0) AS y FROM generate_series(0, 599))
    GROUP BY gp_hash(gp_point(x), y, 0) % 4";

/// The simplest training: of a few length scales, the one with the highest likelihood.
const BEST_KERNEL: &str = "
    CREATE TABLE best AS
    WITH candidates AS (
        SELECT length_scale, gp_kernel('se', [length_scale], 1.0, 0.05) AS kernel
        FROM (VALUES (0.1), (0.5), (2.0), (30.0)) AS scales (length_scale)
    )
    SELECT length_scale, kernel, gp_totals(gp_likelihood(expert, kernel))[4] AS log_likelihood
    FROM experts CROSS JOIN candidates
    GROUP BY length_scale, kernel
    ORDER BY log_likelihood DESC LIMIT 1";

/// Every expert scores one block of rows, and the rBCM combines their sums. 20 is far from the data.
const PREDICTIONS: &str = "
    WITH wanted AS (SELECT * FROM (VALUES (1, 1.5), (2, 4.0), (3, 20.0)) AS points (id, x)),
    blocks AS (SELECT gp_block(id, gp_point(x), 1.0) AS block FROM wanted),
    scored AS (
        SELECT unnest(gp_rows(gp_predict(expert, block, kernel, 'rbcm'))) AS item
        FROM experts CROSS JOIN blocks CROSS JOIN best
    ),
    combined AS (
        SELECT item['row_id'] AS id, gp_combine(item['sums'], kernel, 'rbcm') AS posterior
        FROM scored CROSS JOIN best
    )
    SELECT x, sin(x) AS truth, posterior['mean'] AS mean, sqrt(posterior['variance']) AS std
    FROM wanted JOIN combined USING (id)
    ORDER BY x";

#[tokio::main]
async fn main() -> Result<()> {
    let mut context = SessionContext::new();
    dgp_udfs::register(&mut context)?;

    context.sql(EXPERTS).await?;
    context.sql(BEST_KERNEL).await?;
    context.sql("SELECT length_scale, log_likelihood FROM best").await?.show().await?;
    context.sql(PREDICTIONS).await?.show().await
}
