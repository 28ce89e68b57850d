package tcam

func newTailor(t *table) placement { return fastUp{t} }
