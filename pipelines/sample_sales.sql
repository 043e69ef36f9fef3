-- Writes the made-up sales.csv, later_sales.csv, homes.csv and daily_sales.csv that the manual's examples use.

CREATE VIEW houses AS
SELECT value AS id,
       CAST(40 + gp_hash(gp_point(value), 0, 1) % 160 AS INT) AS area,
       CAST(1 + gp_hash(gp_point(value), 0, 2) % 6 AS INT) AS rooms,
       ['centre', 'harbour', 'hills'][1 + gp_hash(gp_point(value), 0, 3) % 3] AS district,
       (gp_hash(gp_point(value), 0, 4) % 1000 + gp_hash(gp_point(value), 0, 5) % 1000) / 1000.0 - 1 AS luck
FROM generate_series(1, 803);

CREATE VIEW sold AS
SELECT id, area, rooms, district,
       CAST((9 * power(area, 0.7) + 6 * rooms) * CASE district WHEN 'centre' THEN 1.5 WHEN 'harbour' THEN 1.2 ELSE 1 END
            * (1 + 0.1 * luck) AS INT) AS price
FROM houses;

COPY (SELECT area, rooms, district, price FROM sold WHERE id <= 600 ORDER BY id) TO 'sales.csv';
COPY (SELECT area, rooms, district FROM houses WHERE id BETWEEN 601 AND 603 ORDER BY id) TO 'homes.csv';
COPY (SELECT area, rooms, district, price FROM sold WHERE id > 603 ORDER BY id) TO 'later_sales.csv';

CREATE VIEW days AS
SELECT ['north', 'south', 'west'][1 + value % 3] AS shop, CAST(CAST(20454 + value / 3 AS INT) AS DATE) AS day,
       (1 + value % 3) * (40 + value / 60.0) * [1, 1.3, 1.7, 0.6, 0.8, 0.8, 0.9][1 + value / 3 % 7] AS usual,
       (gp_hash(gp_point(value), 0, 6) % 1000 + gp_hash(gp_point(value), 0, 7) % 1000) / 1000.0 - 1 AS luck
FROM generate_series(0, 539);

COPY (SELECT shop, day, CAST(usual * (1 + 0.15 * luck) AS INT) AS sold FROM days ORDER BY day, shop) TO 'daily_sales.csv';
