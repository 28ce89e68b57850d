"""A learning switch for os-ken, in OpenFlow 1.0 and 1.3."""

from os_ken.base import app_manager
from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.lib.packet import ethernet, packet
from os_ken.ofproto import ofproto_v1_0, ofproto_v1_3


def is_old(dp):
    return dp.ofproto.OFP_VERSION == ofproto_v1_0.OFP_VERSION


def add_rule(dp, priority, port, **fields):
    parser = dp.ofproto_parser
    actions = [parser.OFPActionOutput(port)]
    if is_old(dp):
        body = {"actions": actions, "cookie": 0, "command": dp.ofproto.OFPFC_ADD}
        if "eth_dst" in fields:
            fields["dl_dst"] = fields.pop("eth_dst")
    else:
        body = {"instructions": [parser.OFPInstructionActions(dp.ofproto.OFPIT_APPLY_ACTIONS, actions)]}
    dp.send_msg(parser.OFPFlowMod(datapath=dp, priority=priority, match=parser.OFPMatch(**fields), **body))


class LearningSwitch(app_manager.OSKenApp):
    OFP_VERSIONS = [ofproto_v1_0.OFP_VERSION, ofproto_v1_3.OFP_VERSION]

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.ports = {}  # by datapath id and address

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def connected(self, ev):
        add_rule(ev.datapath, 0, ev.datapath.ofproto.OFPP_CONTROLLER)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, ev):
        msg, dp = ev.msg, ev.msg.datapath
        in_port = msg.in_port if is_old(dp) else msg.match["in_port"]
        eth = packet.Packet(msg.data).get_protocol(ethernet.ethernet)
        self.ports[dp.id, eth.src] = in_port
        port = self.ports.get((dp.id, eth.dst), dp.ofproto.OFPP_FLOOD)
        if port != dp.ofproto.OFPP_FLOOD:
            add_rule(dp, 1, port, in_port=in_port, eth_dst=eth.dst)
        actions = [dp.ofproto_parser.OFPActionOutput(port)]
        dp.send_msg(dp.ofproto_parser.OFPPacketOut(dp, msg.buffer_id, in_port, actions, msg.data))
