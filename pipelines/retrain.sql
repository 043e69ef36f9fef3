-- Retrains on everything up to a day, and promotes the new version only if its intervals hold and it is no worse.
--
--   dgp run pipelines/retrain.sql --param root=s3://bucket/shop --param day=2026-03-01
--
-- It reads ROOT/sales/day=YYYY-MM-DD/ and ROOT/holdout/, whose rows are trusted and never trained on.

PARAM root;
PARAM day;
PARAM model DEFAULT 'sales';
PARAM target DEFAULT 'y';
PARAM fewest_rows DEFAULT 100;

ASSERT (SELECT count(*) FROM '${root}/sales/day=${day}/') >= CAST($fewest_rows AS BIGINT)
AS 'too few rows arrived for ${day}';

CREATE OR REPLACE MODEL $model OPTIONS (target = $target, exclude = 'day', warm_start = true, promote = false)
AS SELECT * FROM '${root}/sales/' WHERE day <= $day;

-- The coverage stored with a model is 95% by construction, so this measures it on rows that the model has not seen.
-- Sets of classes and ranges of whole numbers often hold more than they promise, which is no fault.
ASSERT (SELECT coverage >= 0.85 AND (coverage <= 0.995 OR task <> 'regression')
        FROM evaluate('${model}@latest', '${root}/holdout/') CROSS JOIN (SELECT task FROM model_info('${model}@latest')))
AS 'the new version''s 95% intervals are off, so it is not promoted';

-- On the first night there is nothing to compare with, and the version is promoted.
PROMOTE MODEL $model IF NO WORSE ON '${root}/holdout/' BY rmse WITHIN 0.02;

PRUNE MODEL $model KEEP 7;
