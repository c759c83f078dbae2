function tensor = adaf_tensor(samples)
% ADAF_TENSOR  A complex array as a tensor of the adaf API, with its axes as size() gives them.
    pairs = single([real(samples(:)), imag(samples(:))]).';
    shape = size(samples);
    if isvector(samples)
        shape = numel(samples);
    end
    % A cell array stays a JSON list even with one entry. Order F is MATLAB's own, column by column.
    tensor = struct('dtype', 'complex64', 'shape', {num2cell(shape)}, 'order', 'F', ...
                    'data', matlab.net.base64encode(typecast(pairs(:).', 'uint8')));
end
