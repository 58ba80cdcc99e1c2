// The functions of nmpc.h, which describes them, as methods. Each object owns its memory, and a copy goes on alike.
#ifndef NMPC_HPP
#define NMPC_HPP

#include <vector>

#include "nmpc.h"

class NmpcInstance {
public:
    void *memory() { return bytes_.data(); }
    const void *memory() const { return bytes_.data(); }

protected:
    NmpcInstance(size_t size, void (*init)(void *)) : bytes_(size) { init(memory()); }

private:
    std::vector<unsigned char> bytes_;
};

class NmpcController : public NmpcInstance {
public:
    NmpcController() : NmpcInstance(nmpc_size(), nmpc_init) {}
@controller
};

class NmpcPlant : public NmpcInstance {
public:
    NmpcPlant() : NmpcInstance(nmpc_plant_size(), nmpc_plant_init) {}
@plant
};
@if ekf

class NmpcEkf : public NmpcInstance {
public:
    NmpcEkf() : NmpcInstance(nmpc_ekf_size(), nmpc_ekf_init) {}
@ekf
};
@end

#endif
