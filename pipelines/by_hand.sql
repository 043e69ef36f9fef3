-- The distributed GP of Deisenroth and Ng, step by step in plain SQL, with no model statements.
-- It gives the predictions of
--
--   dgp train TRAIN --target y --features a,b --method rbcm --experts 64 --tree 4,4,4 --seed 7 \
--       --hyperparameters FILE --max-iterations 0
--
-- where FILE holds the hyperparameters below. The rows to score need a unique integer `id`.
--
--   dgp run pipelines/by_hand.sql --param train=train.parquet --param test=test.parquet --param work=work

PARAM length_a DEFAULT 0.7;
PARAM length_b DEFAULT 1.1;
PARAM signal_std DEFAULT 1.2;
PARAM noise_std DEFAULT 0.1;

-- 1. Profile: the centre and scale of each column.
CREATE TABLE scales AS
SELECT avg(a) AS a_mean, stddev_pop(a) AS a_std,
       avg(b) AS b_mean, stddev_pop(b) AS b_std,
       avg(y) AS y_mean, stddev_pop(y) AS y_std
FROM $train;

CREATE TABLE theta AS
SELECT gp_kernel('se',
                 [CAST($length_a AS DOUBLE) / a_std, CAST($length_b AS DOUBLE) / b_std],
                 CAST($signal_std AS DOUBLE) / y_std,
                 CAST($noise_std AS DOUBLE) / y_std) AS kernel
FROM scales;

-- 2. Assign: a seeded hash partition. Each expert is packed into one row, and written once.
COPY (
  SELECT gp_hash(point, y, 7) % 64 AS expert_id, gp_pack(point, y) AS expert
  FROM (SELECT gp_point((a - a_mean) / a_std, (b - b_mean) / b_std) AS point, (y - y_mean) / y_std AS y
        FROM scales CROSS JOIN $train)
  GROUP BY 1
) TO '${work}/experts.parquet';

-- 3. Fit: one optimiser step is this query, a tree of three levels that ends in one row.
--    The gradient is by the logs of the length scales, the signal and the noise.
WITH leaves AS (
  SELECT expert_id / 4 AS node, gp_likelihood(expert, kernel) AS sums
  FROM theta CROSS JOIN '${work}/experts.parquet' GROUP BY 1
), branches AS (
  SELECT node / 4 AS node, gp_sum(sums) AS sums FROM leaves GROUP BY 1
), root AS (
  SELECT gp_totals(gp_sum(sums)) AS totals FROM branches
)
SELECT totals[1] AS rows, totals[4] AS log_likelihood, array_slice(totals, 5, 8) AS gradient FROM root;

-- 4. Predict: every block of rows meets every expert, and the same tree adds up B, P and Q.
COPY (
  WITH blocks AS (
    SELECT id / 4096 AS block_id,
           gp_block(id, gp_point((a - a_mean) / a_std, (b - b_mean) / b_std), 1) AS block
    FROM scales CROSS JOIN $test GROUP BY 1
  ), leaves AS (
    SELECT block_id, expert_id / 4 AS node, gp_predict(expert, block, kernel, 'rbcm') AS sums
    FROM theta CROSS JOIN blocks CROSS JOIN '${work}/experts.parquet' GROUP BY 1, 2
  ), branches AS (
    SELECT block_id, node / 4 AS node, gp_sum(sums) AS sums FROM leaves GROUP BY 1, 2
  ), roots AS (
    SELECT block_id, gp_sum(sums) AS sums FROM branches GROUP BY 1
  ), scored AS (
    SELECT item['row_id'] AS id, gp_totals(item['sums']) AS bpq
    FROM (SELECT unnest(gp_rows(sums)) AS item FROM roots)
  ), combined AS (
    -- The rBCM, in units of the prior variance: 1/v = P + 1 - B, and the mean is vQ.
    SELECT id, 1 / (bpq[2] + 1 - bpq[1]) AS v, bpq[3] AS q FROM scored
  )
  -- The noise is added once, after combining.
  SELECT id,
         y_mean + CAST($signal_std AS DOUBLE) * v * q AS predicted_y,
         sqrt(power(CAST($signal_std AS DOUBLE), 2) * v + power(CAST($noise_std AS DOUBLE), 2)) AS predicted_y_std
  FROM scales CROSS JOIN combined
  ORDER BY id
) TO '${work}/predictions.parquet';
