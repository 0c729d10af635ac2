// Ranks the results of a search. Sphinx asks for every weight, and `score` puts the guides first.
var Scorer = {
  score: ([page, _title, _anchor, _description, score]) =>
    /benchmarks|contributing|CHANGELOG|README/.test(page) ? score / 4 : score,
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: {},
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
};
