package replay

import (
	"math"
	"time"
)

// Budget is the time within which a network update is commonly expected.
const Budget = 25 * time.Millisecond

// A Distribution describes many durations, in milliseconds, in bounded memory.
// Quantiles are rounded up by at most 1%; the worst and the share are exact.
type Distribution struct {
	Median       float64 `json:"median"`
	P99          float64 `json:"p99"`
	Worst        float64 `json:"worst"`
	WithinBudget float64 `json:"within_25ms"` // a share, from 0 to 1

	buckets       []int // bucket i has the durations up to upper(i)
	count, within int
}

const (
	smallestMS = 0.001
	growth     = 1.01
)

func upper(bucket int) float64 {
	if bucket == 0 {
		return 0
	}
	return smallestMS * math.Pow(growth, float64(bucket-1))
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func (d *Distribution) add(t time.Duration) {
	ms, bucket := milliseconds(t), 0
	if ms > 0 {
		bucket = 1 + max(0, int(math.Ceil(math.Log(ms/smallestMS)/math.Log(growth))))
	}
	if bucket >= len(d.buckets) {
		d.buckets = append(d.buckets, make([]int, bucket+1-len(d.buckets))...)
	}
	d.buckets[bucket]++
	d.count++
	d.Worst = max(d.Worst, ms)
	if t <= Budget {
		d.within++
	}
}

// Quantile returns the duration that the given share of all do not exceed.
func (d *Distribution) Quantile(share float64) float64 {
	left := int(math.Ceil(share * float64(d.count)))
	for bucket, n := range d.buckets {
		left -= n
		if left <= 0 && n > 0 {
			return min(upper(bucket), d.Worst)
		}
	}
	return d.Worst
}

func (d *Distribution) finish() {
	d.Median, d.P99, d.WithinBudget = d.Quantile(0.5), d.Quantile(0.99), float64(d.within)/float64(d.count)
}
