CREATE VIEW t AS SELECT sin(value) AS a, 'shop ' || (value % 3) AS shop, 1 + value % 4 AS years,
  floor((1 + value % 4) * exp(sin(value) + 0.5 * cos(value * value))) AS y FROM generate_series(0, 99);
CREATE MODEL './classes' OPTIONS (target = 'y', weight = 'years', expert_rows = 64)
  AS SELECT * REPLACE ('size ' || least(floor(y / years), 2) AS y) FROM t;
CREATE MODEL './counts' OPTIONS (target = 'y', exposure = 'years', expert_rows = 64) AS SELECT * FROM t;
CREATE MODEL './noise' OPTIONS (target = 'y', noise = 'years', expert_rows = 64) AS SELECT * FROM t;
COPY (SELECT a * years * years AS a, replace(shop, '2', '22') AS shop, years FROM t WHERE a < -0.96) TO 'rows.jsonl';
COPY (SELECT * FROM predict('./classes', 'rows.jsonl')) TO 'classes.jsonl';
COPY (SELECT * FROM predict('./counts', 'rows.jsonl')) TO 'counts.jsonl';
COPY (SELECT * FROM predict('./noise', 'rows.jsonl')) TO 'noise.jsonl';
