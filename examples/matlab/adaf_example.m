% Builds two users' uplink from the equations, and has the service find their CFOs and bits.
% Start `adaf serve`, then run this in MATLAB, or with `octave adaf_example.m`.
N = 64; M = 32; B = 4; cp = 16;
angles = [60, 115];
cfos = [0.12, -0.31];
K = numel(angles);

bits = randi([0, 1], 2, N, B, K);
symbols = reshape(complex(1 - 2 * bits(1, :), 1 - 2 * bits(2, :)), N, B, K) / sqrt(2);

n = (0:B * (N + cp) - 1).';
stream = 0.05 * complex(randn(numel(n), M), randn(numel(n), M));
users = cell(1, K);
for k = 1:K
    % Row 1 is DC, as ifft has it. Block 1 is the pilot.
    blocks = ifft(symbols(:, :, k)) * sqrt(N);
    sent = reshape([blocks(end - cp + 1:end, :); blocks], [], 1);
    received = filter([1, 0.4i, -0.2], 1, sent) .* exp(2i * pi * cfos(k) * n / N);
    stream = stream + received * exp(-1i * pi * (0:M - 1) * cosd(angles(k)));
    users{k} = struct('user_id', sprintf('ue%d', k), 'pilot', adaf_tensor(symbols(:, 1, k)), ...
                      'aoa_deg', angles(k));
end

adaf_request('PUT', '/cells/matlab-example', struct( ...
    'num_antennas', M, 'num_subcarriers', N, 'num_taps', 4, 'cp_length', cp, ...
    'modulation', 'qpsk', 'users', {users}));
reply = adaf_request('POST', '/detect', struct( ...
    'cell_id', 'matlab-example', 'frame', adaf_tensor(stream), 'start', 0));

for k = 1:K
    user = reply.users(k);
    expected = reshape(bits(:, :, 2:end, k), 2 * N, B - 1).';
    fprintf('%s  CFO %+.4f (sent %+.4f)  bit errors %d\n', ...
            user.user_id, user.cfo, cfos(k), nnz(adaf_array(user.bits) ~= expected));
end
