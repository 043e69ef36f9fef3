-- Retrains on the sales up to a day, promotes the new version only if its backtests pass, and forecasts.
--
--   dgp run pipelines/forecast.sql --param root=s3://bucket/shop --param day=2026-03-01
--
-- It reads ROOT/sales/, and writes ROOT/forecasts/made=YYYY-MM-DD/. Running it again replaces that day's forecasts.

PARAM root;
PARAM day;
PARAM model DEFAULT 'demand';
PARAM horizon DEFAULT 28;

CREATE VIEW history AS SELECT shop, day, sold FROM '${root}/sales/' WHERE day <= $day;

-- Each series is forecast from its own last row, so late rows would shift the forecast's dates.
ASSERT (SELECT count(*) FROM history WHERE day = $day) > 0 AS 'no sales have arrived for ${day}';

CREATE OR REPLACE MODEL $model
OPTIONS (target = 'sold', time = 'day', series = 'shop', horizon = $horizon, promote = false)
AS SELECT * FROM history;

-- The gate. Both figures come from forecasts of the last rows, each made without them.
ASSERT (SELECT mase <= last_season_mase FROM evaluate('${model}@latest'))
AS 'in backtests the new version is worse than repeating the last season, so it is not promoted';

PROMOTE MODEL $model;

COPY (SELECT *, $day AS made FROM forecast($model, horizon => $horizon)) TO '${root}/forecasts/' PARTITIONED BY (made);

PRUNE MODEL $model KEEP 7;
