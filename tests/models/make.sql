CREATE VIEW t AS
SELECT CASE WHEN value % 9 <> 0 THEN value / 10.0 END AS x, CAST(CAST(19000 + value % 7 AS INT) AS DATE) AS day,
       'shop ' || least(value % 21, 18) AS shop, sin(value / 10.0) + value % 7 / 5.0 + 0.1 * sin(value * 1000.0) AS y
FROM generate_series(1, 70);

CREATE MODEL './local' OPTIONS (target = 'y', expert_rows = 64, kernel = 'matern32', max_iterations = 2) AS SELECT * FROM t;
CREATE MODEL './rbcm' OPTIONS (target = 'y', method = 'rbcm', tree = '2,2', max_iterations = 2) AS SELECT * FROM t;
CREATE MODEL './grbcm' OPTIONS (target = 'y', method = 'grbcm', experts = 3, max_iterations = 2) AS SELECT * FROM t;
CREATE MODEL './fitc' OPTIONS (target = 'y', method = 'fitc', expert_rows = 8, max_iterations = 2) AS SELECT * FROM t;

COPY (SELECT x + 0.05 AS x, day, shop FROM t WHERE x IS NULL OR x > 6.7 ORDER BY y) TO 'rows.jsonl';
COPY (SELECT * FROM predict('./local', 'rows.jsonl')) TO 'local.jsonl';
COPY (SELECT * FROM predict('./rbcm', 'rows.jsonl')) TO 'rbcm.jsonl';
COPY (SELECT * FROM predict('./grbcm', 'rows.jsonl')) TO 'grbcm.jsonl';
COPY (SELECT * FROM predict('./fitc', 'rows.jsonl')) TO 'fitc.jsonl';
