{{ config(materialized='table') }}

SELECT * FROM predict(prices, 'homes.csv')
