-- Over 512 cells, which the router searches by groups. In ten dimensions that search misses some nearest cells,
-- so the predictions tell how many groups it takes.
CREATE VIEW points AS
SELECT value,
       round(sin(value * value * 1.1), 2) AS a, round(sin(value * value * 2.3), 2) AS b,
       round(sin(value * value * 3.7), 2) AS c, round(sin(value * value * 5.9), 2) AS d,
       round(sin(value * value * 7.3), 2) AS e, round(sin(value * value * 8.9), 2) AS f,
       round(sin(value * value * 9.7), 2) AS g, round(sin(value * value * 11.3), 2) AS h,
       round(sin(value * value * 13.1), 2) AS i, round(sin(value * value * 14.9), 2) AS j
FROM generate_series(1, 1100);

CREATE MODEL './local' OPTIONS (target = 'y', expert_rows = 4, kernel = 'matern32', max_iterations = 0) AS
SELECT * EXCLUDE (value), a * b + c - d * e + 0.1 * sin(value * 1000.0) AS y FROM points WHERE value <= 800;

COPY (SELECT * EXCLUDE (value) FROM points WHERE value > 800 ORDER BY value) TO 'rows.jsonl';
COPY (SELECT predicted_y, predicted_y_std, predicted_y_lower, predicted_y_upper FROM predict('./local', 'rows.jsonl'))
TO 'local.jsonl';
