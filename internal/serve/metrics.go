package serve

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	dto "github.com/prometheus/client_model/go"

	"tailor/internal/device"
	"tailor/internal/frontend"
	"tailor/internal/recovery"
)

// metrics are one switch's series. Their names are in docs/reference/bus.md.
type metrics struct {
	messages, dead                   prometheus.Counter
	modsIn, modsOut, rejected        prometheus.Counter
	falsePositives, unordered        prometheus.Counter
	fields                           prometheus.Counter
	writes, clears, hits, misses     prometheus.Counter
	predicted, observed, direct      prometheus.Counter
	recoveries, repairs, checkpoints prometheus.Counter
	declines, cuts, panics           prometheus.Counter
	deeds                            map[recovery.Verb]prometheus.Counter
	batchSize, batchTime, latency    prometheus.Observer
	trial                            *trial // nil without --observe
}

// A trial has the series of --observe.
type trial struct{ mods, direct, wouldSend, wouldTake prometheus.Counter }

// count adds a batch that has passed through.
func (t *trial) count(b *frontend.Batch, modelled bool) {
	t.mods.Add(float64(b.Mods))
	t.direct.Add(b.DirectMS / 1000)
	if modelled { // it has no other estimate
		t.direct.Add(max(b.ModelMS, 0) / 1000)
	}
}

// A meter hands out each switch's series from shared families, so that a
// thousand switches cost one description of each.
type meter struct {
	registry *prometheus.Registry
	families map[string]prometheus.Collector
}

func newMeter() *meter {
	m := &meter{prometheus.NewRegistry(), map[string]prometheus.Collector{}}
	m.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

func (m *meter) forSwitch(sw string, observed bool) *metrics {
	labels, factory := []string{"switch"}, promauto.With(m.registry)
	counter := func(name, help string) prometheus.Counter {
		if m.families[name] == nil {
			m.families[name] = factory.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
		}
		return m.families[name].(*prometheus.CounterVec).WithLabelValues(sw)
	}
	histogram := func(name, help string, buckets []float64) prometheus.Observer {
		if m.families[name] == nil {
			m.families[name] = factory.NewHistogramVec(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets}, labels)
		}
		return m.families[name].(*prometheus.HistogramVec).WithLabelValues(sw)
	}
	seconds := []float64{0.0005, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1, 5, 30}
	const unasked = "tailor_unasked_rules_total"
	if m.families[unasked] == nil {
		help := "Rules that tailor has restored, deleted, adopted or forgotten of its own accord."
		m.families[unasked] = factory.NewCounterVec(prometheus.CounterOpts{Name: unasked, Help: help}, []string{"switch", "deed"})
	}
	deeds := map[recovery.Verb]prometheus.Counter{}
	for _, verb := range []recovery.Verb{recovery.Restored, recovery.Deleted, recovery.Adopted, recovery.Forgotten} {
		deeds[verb] = m.families[unasked].(*prometheus.CounterVec).WithLabelValues(sw, string(verb))
	}
	var tried *trial
	if observed {
		tried = &trial{
			mods:      counter("tailor_observed_mods_total", "Flow-mods that have passed through under --observe."),
			direct:    counter("tailor_observed_direct_seconds_total", "Time that the profile predicts for the observed mods."),
			wouldSend: counter("tailor_would_send_mods_total", "Flow-mods that would have been sent without --observe."),
			wouldTake: counter("tailor_would_take_seconds_total", "Time that the profile predicts for the mods that would have been sent."),
		}
	}
	return &metrics{
		trial:          tried,
		deeds:          deeds,
		declines:       counter("tailor_declined_total", "Reloads that ran as they came, and tables that got the controller's priorities back."),
		cuts:           counter("tailor_reloads_cut_short_total", "Reloads that ended before rules which then came back."),
		panics:         counter("tailor_panics_total", "Faults of tailor's own that stopped the switch's worker."),
		messages:       counter("tailor_messages_total", "Messages of the bus that were answered."),
		dead:           counter("tailor_dead_letters_total", "Messages that were rejected whole."),
		modsIn:         counter("tailor_mods_in_total", "Flow-mods taken from the bus."),
		modsOut:        counter("tailor_mods_out_total", "Flow-mods sent to the switch, tailor's own among them."),
		rejected:       counter("tailor_mods_rejected_total", "Flow-mods that were rejected."),
		falsePositives: counter("tailor_bloom_false_positives_total", "Dependencies that the Bloom filter suggested and the exact check denied."),
		unordered:      counter("tailor_hitless_fallbacks_total", "Mods sent in the controller's order because a full table left no hitless one."),
		writes:         counter("tailor_tcam_writes_total", "TCAM writes."),
		clears:         counter("tailor_tcam_clears_total", "TCAM clears."),
		hits:           counter("tailor_cache_hits_total", "Adds into a pseudo-deleted TCAM slot whose old content spared them a field."),
		fields:         counter("tailor_tcam_fields_rewritten_total", "Match fields that adds have changed in their TCAM slots."),
		misses:         counter("tailor_cache_misses_total", "All other adds to a TCAM."),
		predicted:      counter("tailor_batch_predicted_seconds_total", "Time that the profile predicts for the batches so far."),
		observed:       counter("tailor_batch_observed_seconds_total", "Time that an OpenFlow switch took over the same batches."),
		direct:         counter("tailor_direct_predicted_seconds_total", "Time that the profile predicts for the same mods, had they gone straight to the switch."),
		recoveries:     counter("tailor_recoveries_total", "Times that the table was rebuilt and compared with the switch."),
		repairs:        counter("tailor_recovery_mods_total", "Instructions that recoveries sent to the switch."),
		checkpoints:    counter("tailor_checkpoints_total", "Checkpoints saved."),
		batchSize:      histogram("tailor_batch_size", "Flow-mods in a batch.", prometheus.ExponentialBuckets(1, 4, 8)),
		batchTime:      histogram("tailor_batch_seconds", "Time from a batch's first instruction to its confirmation.", seconds),
		latency:        histogram("tailor_latency_seconds", "Time from storing a message to storing its result.", seconds),
	}
}

// forget drops a switch's series.
func (m *meter) forget(sw string) {
	for _, family := range m.families {
		family.(interface{ DeletePartialMatch(prometheus.Labels) int }).DeletePartialMatch(prometheus.Labels{"switch": sw})
	}
}

// saved returns the seconds by which tailor is predicted to have beaten the direct way, if that is known.
func (m *metrics) saved() float64 {
	direct := valueOf(m.direct)
	if direct == 0 || m.trial != nil {
		return 0
	}
	return direct - valueOf(m.predicted)
}

func valueOf(c prometheus.Counter) float64 {
	var m dto.Metric
	_ = c.Write(&m) // a counter always can
	return m.GetCounter().GetValue()
}

// count adds a batch. A modelled device has no observed time to compare.
func (m *metrics) count(b *frontend.Batch, modelled bool) {
	m.countWork(b.Work)
	m.modsOut.Add(float64(b.Sent))
	m.unordered.Add(float64(b.Forced))
	m.declines.Add(float64(b.Declines))
	m.predicted.Add(max(b.ModelMS, 0) / 1000)
	if !modelled {
		m.observed.Add(b.ApplyTime.Seconds())
	}
	if b.Cut != nil {
		m.cuts.Inc()
	}
	for _, deed := range b.Deeds {
		m.deeds[deed.Verb].Inc()
	}
	if b.Mods == 0 {
		return
	}
	m.modsIn.Add(float64(b.Mods))
	m.rejected.Add(float64(b.Rejected))
	m.falsePositives.Add(float64(b.FalsePositives))
	m.batchSize.Observe(float64(b.Mods))
	m.batchTime.Observe(b.ApplyTime.Seconds())
	m.direct.Add(b.DirectMS / 1000)
}

func (m *metrics) countWork(w device.Work) {
	m.writes.Add(float64(w.Writes))
	m.clears.Add(float64(w.Clears))
	m.fields.Add(float64(w.Fields))
	m.hits.Add(float64(w.CacheHits))
	m.misses.Add(float64(w.CacheMisses))
}

// Work is what a switch has been made to do, as its metrics say.
type Work struct {
	Instructions, Writes int
	Time                 time.Duration // modelled
}

// Work returns the work so far of one of the server's switches.
func (s *Server) Work(name string) Work {
	s.mu.Lock()
	defer s.mu.Unlock()
	m := s.owners[name].metrics
	return Work{int(valueOf(m.modsOut)), int(valueOf(m.writes)), time.Duration(valueOf(m.predicted) * float64(time.Second))}
}
