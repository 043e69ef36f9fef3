SELECT district, count(*) AS homes FROM {{ ref('priced') }} GROUP BY district
