// liquid-dsp's RLS equalizer and soft demapper.
#include "serve.h"  // first: with <complex>, liquid.h uses std::complex

#include <liquid/liquid.h>

#include <memory>

using Singles = std::vector<std::complex<float>>;

Singles singles_in(int number) {
    const auto values = input<Complex>(number);
    return {values.begin(), values.end()};
}

// Numbers: weights, forgetting. Inputs: samples, desired values.
Timed rls(const Numbers &numbers) {
    const auto x = singles_in(0), desired = singles_in(1);
    auto errors = std::make_shared<std::vector<Complex>>(x.size());
    auto call = [=] {
        Singles zeros(numbers[0]);
        eqrls_cccf filter = eqrls_cccf_create(zeros.data(), zeros.size());
        eqrls_cccf_set_bw(filter, numbers[1]);
        for (size_t i = 0; i < x.size(); i++) {
            std::complex<float> y;
            eqrls_cccf_push(filter, x[i]);
            eqrls_cccf_execute(filter, &y);
            eqrls_cccf_step(filter, desired[i], y);
            (*errors)[i] = desired[i] - y;
        }
        eqrls_cccf_destroy(filter);
    };
    call();
    output(*errors);
    return {call, double(x.size())};
}

// Numbers: bits a symbol, 4 or 6. Inputs: symbols. The output is the points that the soft bits name.
Timed llrs(const Numbers &numbers) {
    const auto symbols = singles_in(0);
    const int n_bits = numbers[0];
    modemcf modem = modemcf_create(n_bits == 4 ? LIQUID_MODEM_QAM16 : LIQUID_MODEM_QAM64);
    auto soft = std::make_shared<std::vector<unsigned char>>(symbols.size() * n_bits);
    auto call = [=] {
        unsigned int label;
        for (size_t i = 0; i < symbols.size(); i++)
            modemcf_demodulate_soft(modem, symbols[i], &label, &(*soft)[i * n_bits]);
    };
    call();
    std::vector<Complex> points;
    for (size_t i = 0; i < symbols.size(); i++) {
        unsigned int label;
        std::complex<float> point;
        liquid_pack_soft_bits(&(*soft)[i * n_bits], n_bits, &label);
        modemcf_modulate(modem, label, &point);
        points.push_back(point);
    }
    output(points);
    return {call, double(symbols.size())};
}

int main() { serve(liquid_libversion(), {{"rls", rls}, {"llrs", llrs}}); }
