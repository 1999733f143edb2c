// Finds the rank header behind two VLAN tags, IPv4 options, or one short IPv6 extension header.
// Every frame is accepted, and leaves as it came.

#include "headers.p4"

#define NETWORK_LAYERS       \
    0x0800 : parse_ipv4;     \
    0x0806 : parse_arp;      \
    0x86dd : parse_ipv6;     \
    default : accept;

parser FrameParser(packet_in packet, out frame_t frame) {
    state start {
        packet.extract(frame.ethernet);
        transition select(frame.ethernet.ether_type) {
            0x8100 : parse_outer_vlan;
            0x88a8 : parse_outer_vlan;
            NETWORK_LAYERS
        }
    }

    state parse_outer_vlan {
        packet.extract(frame.outer_vlan);
        transition select(frame.outer_vlan.ether_type) {
            0x8100 : parse_inner_vlan;
            0x88a8 : parse_inner_vlan;
            NETWORK_LAYERS
        }
    }

    state parse_inner_vlan {
        packet.extract(frame.inner_vlan);
        transition select(frame.inner_vlan.ether_type) {
            NETWORK_LAYERS
        }
    }

    state parse_arp {
        packet.extract(frame.arp);
        transition accept;
    }

    state parse_ipv4 {
        packet.extract(frame.ipv4);
        transition select(frame.ipv4.fragment_offset, frame.ipv4.protocol, frame.ipv4.header_words) {
            (0, 17, 5) : parse_udp;
            (0, 17, 6 &&& 14) : parse_ipv4_options;
            (0, 17, 8 &&& 8) : parse_ipv4_options;
            default : accept;
        }
    }

    state parse_ipv4_options {
        packet.extract(frame.ipv4_options, (bit<32>)(frame.ipv4.header_words - 5) * 32);
        transition parse_udp;
    }

    state parse_ipv6 {
        packet.extract(frame.ipv6);
        transition select(frame.ipv6.next_header) {
            17 : parse_udp;
            44 : parse_ipv6_fragment;
            0 : parse_ipv6_options;
            60 : parse_ipv6_options;
            default : accept;
        }
    }

    state parse_ipv6_fragment {
        packet.extract(frame.ipv6_extension);
        transition select(frame.ipv6_extension.next_header, frame.ipv6_extension.fragment_offset) {
            (17, 0) : parse_udp;
            default : accept;
        }
    }

    state parse_ipv6_options {
        packet.extract(frame.ipv6_extension);
        transition select(frame.ipv6_extension.next_header, frame.ipv6_extension.extra_length) {
            (17, 0) : parse_udp;
            default : accept;
        }
    }

    state parse_udp {
        packet.extract(frame.udp);
        // Below 10 there is no room for a rank, and the padding of a short frame is none.
        transition select(frame.udp.length) {
            0 &&& 0xfff8 : accept;
            8 &&& 0xfffe : accept;
            default : parse_rank;
        }
    }

    state parse_rank {
        packet.extract(frame.rifo);
        transition accept;
    }
}
