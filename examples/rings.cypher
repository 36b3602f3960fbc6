MATCH (company:Company)-[sent:PAID]->(first)-[passed:PAID]->(second)-[returned:PAID]->(company)
WHERE sent.amount >= 9000 AND passed.amount >= 9000 AND returned.amount >= 9000
RETURN company, first, second, sent.amount AS amount
