package serve

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"tailor/internal/bus"
)

// gauges describes the state of the switches at each scrape. A switch that this process does
// not serve has every gauge at 0: an alert cannot fire on a series that is gone.
type gauges struct{ *Server }

var switchGauges = []struct {
	desc  *prometheus.Desc
	value func(*bus.Status) float64
}{
	{gauge("tailor_switch_owned", "Whether this process owns the switch. If not, the other gauges are 0."), func(*bus.Status) float64 { return 1 }},
	{gauge("tailor_switch_connected", "Whether the switch is connected and in step."), func(s *bus.Status) float64 { return oneIf(s.Connection == bus.Connected) }},
	{gauge("tailor_queue_depth", "Messages that have no result yet."), func(s *bus.Status) float64 { return float64(s.Lag) }},
	{gauge("tailor_rules", "Rules in all tables."), func(s *bus.Status) float64 { return float64(s.Rules) }},
	{gauge("tailor_occupancy_ratio", "Used share of the fullest table; 0 if its capacity is unknown."), func(s *bus.Status) float64 { return s.Occupancy }},
}

var (
	tableRulesDesc     = gauge("tailor_table_rules", "Rules in one table.", "table")
	tableOccupancyDesc = gauge("tailor_table_occupancy_ratio", "Used share of one table; 0 if its capacity is unknown.", "table")
	unsafeDesc         = gauge("tailor_unsafe_findings", "Reasons that --observe has found not to go live with the options as they are.")
	healthyDesc        = prometheus.NewDesc("tailor_healthy", "Whether /healthz answers that all is well.", nil, nil)
)

func gauge(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, append([]string{"switch"}, labels...), nil)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

func (g gauges) Describe(out chan<- *prometheus.Desc) {
	out <- healthyDesc
	out <- unsafeDesc
	out <- tableRulesDesc
	out <- tableOccupancyDesc
	for _, f := range switchGauges {
		out <- f.desc
	}
}

func (g gauges) Collect(out chan<- prometheus.Metric) {
	put := func(desc *prometheus.Desc, value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	put(healthyDesc, oneIf(g.unhealthy() == ""))
	for _, s := range g.everySwitch() {
		owned := oneIf(s.Connection != bus.Unserved)
		for _, f := range switchGauges {
			put(f.desc, owned*f.value(&s), s.Name)
		}
		if s.Observed != nil {
			put(unsafeDesc, owned*float64(len(s.Observed.Unsafe)), s.Name)
		}
		for _, t := range s.Tables {
			table := strconv.Itoa(int(t.Table))
			put(tableRulesDesc, owned*float64(t.Rules), s.Name, table)
			put(tableOccupancyDesc, owned*t.Occupancy, s.Name, table)
		}
	}
}
