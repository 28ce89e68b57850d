# Configuration of tailor serve. Flags and TAILOR_* variables override it.
version: 1

# An embedded bus. To join a NATS cluster, replace these two with
#   nats: {url: "tls://nats1:4222,tls://nats2:4222", creds: /etc/tailor/serve.creds}
listen: 127.0.0.1:4222
data: /var/lib/tailor

metrics: 127.0.0.1:9464

# For every switch that does not say otherwise.
defaults:
  scheme: tailor
  consistency: hitless

switches:
  lab:
    address: tcam
    capacity: 4096
  edge:
    address: ptcp:6653
    profile: ibm-g8264
    exclusive: true
    # Only work out what the settings would do. Remove this and reload to go live.
    observe: true
