CREATE VIEW t AS
SELECT 'shop ' || (value % 3) AS shop, CAST(CAST(19000 + value / 3 AS INT) AS DATE) AS day, sin(value * value) AS price,
       (1 + value % 3) * exp(value / 300.0 + sin(value / 3 % 7) - 0.2 * sin(value * value) + 0.05 * cos(value * value * 3)) AS y
FROM generate_series(0, 199);

CREATE MODEL './series' OPTIONS (target = 'y', time = 'day', series = 'shop') AS SELECT * FROM t WHERE day < '2022-03-09';

COPY (SELECT replace(shop, '2', '22') AS shop, day, price FROM t WHERE day > '2022-03-05' ORDER BY day, shop) TO 'rows.jsonl';
COPY (SELECT * FROM predict('./series', 'rows.jsonl', components => true)) TO 'series.jsonl';
