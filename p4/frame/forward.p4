// Picks the egress port by the destination: the IP address, ARP's target, or else the MAC address.

#include "headers.p4"

// No port has this number, so its counters are those of the packets that had no route.
const rifo_port_t NO_ROUTE = 511;

control Forward(in frame_t frame, out rifo_port_t port, inout bit<1> drop) {
    @name(".forward") action forward(rifo_port_t egress) {
        port = egress;
    }

    @name(".no_route") action no_route() {
        port = NO_ROUTE;
        drop = 1;
    }

#define ROUTES(name_, field, kind)                      \
    RIFO_NAME(.routes_##name_) table name_ {            \
        key = { field : kind @name("destination"); }    \
        actions = {                                     \
            forward;                                    \
            @defaultonly no_route;                      \
        }                                               \
        const default_action = no_route();              \
        size = 512;                                     \
    }

    ROUTES(ipv4, frame.ipv4.destination, lpm)
    ROUTES(arp, frame.arp.target, lpm)
    ROUTES(ipv6, frame.ipv6.destination, lpm)
    ROUTES(mac, frame.ethernet.destination, exact)

    apply {
        if (frame.ipv4.isValid()) {
            ipv4.apply();
        } else if (frame.arp.isValid()) {
            arp.apply();
        } else if (frame.ipv6.isValid()) {
            ipv6.apply();
        } else {
            mac.apply();
        }
    }
}
