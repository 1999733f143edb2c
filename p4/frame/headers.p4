// The headers on the way to a rank. Fields that nothing reads are lumped together.

#ifndef FRAME_HEADERS_P4
#define FRAME_HEADERS_P4

#include "../scheduler/types.p4"

header ethernet_h {
    bit<48> destination;
    bit<48> source;
    bit<16> ether_type;
}

header vlan_h {
    bit<16> tag;
    bit<16> ether_type;
}

header arp_h {
    bit<64> kind;
    bit<80> sender;
    bit<48> target_mac;
    bit<32> target;
}

header ipv4_h {
    bit<4> version;
    bit<4> header_words;
    bit<40> class_length_id;
    bit<3> flags;
    bit<13> fragment_offset;
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    bit<32> source;
    bit<32> destination;
}

header ipv4_options_h {
    varbit<320> bytes;
}

header ipv6_h {
    bit<48> class_flow_length;
    bit<8> next_header;
    bit<8> hop_limit;
    bit<128> source;
    bit<128> destination;
}

// A fragment header, or another extension header of the least length.
header ipv6_extension_h {
    bit<8> next_header;
    bit<8> extra_length;
    bit<13> fragment_offset;
    bit<35> rest;
}

header udp_h {
    bit<16> source_port;
    bit<16> destination_port;
    bit<16> length;
    bit<16> checksum;
}

struct frame_t {
    ethernet_h ethernet;
    vlan_h outer_vlan;
    vlan_h inner_vlan;
    arp_h arp;
    ipv4_h ipv4;
    ipv4_options_h ipv4_options;
    ipv6_h ipv6;
    ipv6_extension_h ipv6_extension;
    udp_h udp;
    rifo_h rifo;
}

#endif
