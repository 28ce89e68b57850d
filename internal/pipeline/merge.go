package pipeline

// MergeBarriers changes [Config.MergeBarriers] for the events that follow. Those
// of one switch may come from controllers that differ in it.
func (p *Pipeline) MergeBarriers(merge bool) { p.config.MergeBarriers = merge }
