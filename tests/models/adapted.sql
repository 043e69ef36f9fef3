CREATE VIEW t AS
SELECT CASE WHEN value = 5 THEN 1e9 WHEN value % 9 <> 0 THEN exp(value % 17 / 3.0) END AS x,
       to_timestamp(1700000000 + value * 40000) AS sold, 'shop ' || (value % 19) AS shop,
       exp(value % 17 / 8.0 + sin(value % 19) + (0.02 + value % 17 / 80.0) * sin(value * value)) AS y
FROM generate_series(1, 200);

CREATE MODEL './local' OPTIONS (target = 'y', transform = 'log', expert_rows = 128, kernel = 'matern32') AS SELECT * FROM t;

COPY (SELECT 1.1 * x AS x, sold, replace(shop, '7', '77') AS shop FROM t ORDER BY sold LIMIT 20) TO 'rows.jsonl';
COPY (SELECT * FROM predict('./local', 'rows.jsonl')) TO 'local.jsonl';
